"""What the name of a column says about it."""

import re

from torch_polo.io.column import clean

# Earlier entries win: KGX has both `predicate` and `relation`.
RELATIONS = (
    "predicate", "relation", "metaedge", "relationship", "rel", "edgetype", "reltype",
    "relationtype", "relationshiptype", "relationname", "relationid", "interaction",
    "predicateid", "interactiontype",
)  # fmt: skip
# These name the relation only where no column has a name above.
LOOSE_RELATIONS = (
    "edgelabel", "type", "label", "edge", "verb", "action", "actiontype", "effect", "link",
    "linktype", "association", "associationtype", "mechanism", "property",
)  # fmt: skip


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_NODES = _words(
    """
    drug compound chemical molecule ligand metabolite medication treatment disease disorder illness
    condition indication phenotype symptom gene protein enzyme variant snp mirna tf regulator
    pathway tissue anatomy cell organism species patient sample user item product customer movie
    person author paper article company entity node vertex concept term parent child interactor
    head tail subject object target src dst from to
    """
)
_IDENTIFIERS = _words("id identifier name symbol code accession curie uri iri")
_MEASURES = _words("weight score confidence probability prob pvalue count frequency")
_REMARKS = _words(
    """
    source provenance evidence reference publication pmid pubmed doi citation url license note
    comment remark description definition justification synonym xref taxon
    """
)
_OTHER = _words("value rating date time timestamp year side category kind class combined")
_COLUMN_WORDS = _NODES | _IDENTIFIERS | _MEASURES | _REMARKS | _OTHER
_COLUMN_WORDS |= {*RELATIONS, *LOOSE_RELATIONS, "col", "column", "field", "index"}
# Bookkeeping in the files of pandas, Gephi, PrimeKG, KGX and SSSOM.
_BOOKKEEPING = _words(
    """
    id uuid key edgeid index unnamed0 timeset xindex yindex nodeindex displayrelation providedby
    knowledgelevel agenttype iri predicatelabel mappingtool mappingdate authorid creatorid
    """
)


def column_key(name: str) -> str:
    """Reduces a column name to what matters: ``" Source_ID"`` and ``"sourceid"`` are equal."""
    return re.sub(r"[\W_]+", "", clean(name).casefold())


def is_relation_name(name: str) -> bool:
    """Tells whether a cell is what people call a relation column."""
    return column_key(name) in RELATIONS


def is_node_name(name: str) -> bool:
    """Tells whether a column is named for a kind of node, as ``drug`` and ``geneSymbol`` are."""
    words = [word for word in _split(name) if word not in _IDENTIFIERS and not _is_counter(word)]
    return bool(words) and words[-1] in _NODES


def is_measure_name(name: str) -> bool:
    """Tells whether a column is named as a weight is, such as ``combined_score``."""
    return any(word in _MEASURES for word in (column_key(name), *_split(name)[-1:]))


def is_harmless(name: str) -> bool:
    """Tells whether a column only annotates its row, so that the graph is right without it."""
    words = [word for word in _split(name) if word != "id"]
    remark = bool(words) and words[-1] in _REMARKS
    return remark or is_measure_name(name) or column_key(name) in _BOOKKEEPING


def is_column_name(cell: str) -> bool:
    """Tells whether a cell has only words that name columns, as ``geneId`` has."""
    words = _split(cell)
    return bool(words) and all(word in _COLUMN_WORDS for word in words)


def header_likeness(cell: str) -> int:
    """Returns 2 for a column name such as ``geneId``, 1 for ``gene2`` or ``DrugBank ID``, or 0.

    A cell of grade 1 may as well be a node of a toy graph.
    """
    if is_column_name(cell):
        return 2
    stem = [word for word in _split(cell) if not _is_counter(word)]
    if not stem or not re.fullmatch(r"#?[\w .()-]+", cell):
        return 0
    return int(all(word in _COLUMN_WORDS for word in stem) or stem[-1] in _IDENTIFIERS | _MEASURES)


def _split(name: str) -> list[str]:
    """Splits ``geneIDs_2`` into ``gene``, ``id`` and ``2``."""
    parts = re.findall(r"\d+|IDs|mi[Rr][Nn][Aa]|[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+", name[:100])
    words = [part.casefold() for part in parts]
    return [word[:-1] if word[-1] == "s" and word[:-1] in _COLUMN_WORDS else word for word in words]


def _is_counter(word: str) -> bool:
    return word.isdigit() or len(word) == 1
