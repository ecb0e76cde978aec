"""Links from node ids to the public databases that define them. Nothing is fetched."""

import re

_OBO = "CHEBI CL DOID GO HP MAXO MONDO MP NCBITaxon NCIT PR SO SYMP UBERON"

# By lower-case prefix: the form of the local id, and its address.
_DATABASES = {
    **{p.lower(): (r"C?\d+", f"https://purl.obolibrary.org/obo/{p}_{{}}") for p in _OBO.split()},
    "chembl": (r"CHEMBL\d+", "https://identifiers.org/chembl.compound:{}"),
    "drugbank": (r"DB\d{5}", "https://go.drugbank.com/drugs/{}"),
    "efo": (r"\d{7}", "https://www.ebi.ac.uk/efo/EFO_{}"),
    "ensembl": (r"ENS[A-Z]+\d{11}", "https://www.ensembl.org/id/{}"),
    "hgnc": (r"\d+", "https://identifiers.org/hgnc:{}"),
    "mesh": (r"[CD]\d{6}(\d{3})?", "https://meshb.nlm.nih.gov/record/ui?ui={}"),
    "ncbigene": (r"\d+", "https://www.ncbi.nlm.nih.gov/gene/{}"),
    "omim": (r"\d{6}", "https://omim.org/entry/{}"),
    "pubchem.compound": (r"\d+", "https://pubchem.ncbi.nlm.nih.gov/compound/{}"),
    "reactome": (r"R-[A-Z]{3}-\d+", "https://reactome.org/content/detail/{}"),
    "umls": (r"C\d{7}", "https://identifiers.org/umls:{}"),
    "uniprotkb": (r"[A-Z][A-Z0-9]{5,9}", "https://www.uniprot.org/uniprotkb/{}"),
    "wikipathways": (r"WP\d+(_r\d+)?", "https://identifiers.org/wikipathways:{}"),
}
_ALIASES = {
    "chembl.compound": "chembl",
    "entrez": "ncbigene",
    "hpo": "hp",
    "react": "reactome",
    "uniprot": "uniprotkb",
}
# Hetionet and DRKG write `Type::local id`, and leave the database to be known from the type.
_BY_TYPE = {
    "Compound": ("drugbank", "chembl"),
    "Gene": ("ncbigene",),
    "Pathway": ("wikipathways",),
    "Side Effect": ("umls",),
    "Symptom": ("mesh",),
}
_UNMISTAKABLE = ("drugbank", "chembl", "ensembl", "reactome")  # these ids need no prefix


def database_url(node_id: str) -> str | None:
    """Return the address of an id's entry, or ``None`` if its database is not known.

    Only an id of the database's own form is linked, so no other text can enter an address.

    Example:
        >>> database_url("Gene::3815")
        'https://www.ncbi.nlm.nih.gov/gene/3815'
    """
    kind, _, rest = node_id.rpartition("::")
    prefix, _, local = rest.rpartition(":")
    prefix = _ALIASES.get(prefix.lower(), prefix.lower())
    for name in (prefix,) if prefix else (*_BY_TYPE.get(kind, ()), *_UNMISTAKABLE):
        if name in _DATABASES and re.fullmatch(_DATABASES[name][0], local, re.ASCII):
            return _DATABASES[name][1].format(local)
    return None
