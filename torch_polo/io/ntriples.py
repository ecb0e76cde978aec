"""RDF in the N-Triples format."""

import warnings
from typing import Any

from torch_polo.io.column import Column, clean
from torch_polo.io.lists import EdgeList, NodeRecord
from torch_polo.io.options import ReadOptions

_LABELS = (
    "http://www.w3.org/2000/01/rdf-schema#label",
    "http://www.w3.org/2004/02/skos/core#prefLabel",
)


class _Sink:
    """Collects what rdflib's parser finds."""

    def __init__(self) -> None:
        self.found: list[tuple[Any, Any, Any]] = []

    def triple(self, *terms: Any) -> None:
        self.found.append((terms[0], terms[1], terms[2]))


class _OwnLabels(dict[str, str]):
    """Lets blank nodes keep their labels, where rdflib would draw random ones."""

    def get(self, key: str, default: Any = None) -> str:  # type: ignore[override]
        return f"_:{key}"


def parse_ntriples(text: str, name: str, options: ReadOptions) -> EdgeList:
    """Parses N-Triples. Labels become names; other literals are not nodes and are counted."""
    try:
        from rdflib import Literal
        from rdflib.exceptions import ParserError
        from rdflib.plugins.parsers.ntriples import W3CNTriplesParser
    except ImportError:
        raise ImportError(
            f"{name} is an N-Triples file, which needs rdflib: pip install 'torch-polo[rdf]'"
        ) from None

    sink = _Sink()
    parser = W3CNTriplesParser(sink, bnode_context=_OwnLabels())
    heads, relations, tails, literals, bad = [], [], [], [], []
    labels: dict[str, tuple[bool, str]] = {}
    for number, line in enumerate(text.split("\n"), 1):
        try:
            parser.parsestring(line.strip() + "\n")
        except (ParserError, ValueError):
            if not options.skip_bad_rows:
                raise ValueError(
                    f"{name}, line {number}: {line[:100]!r} is not an N-Triples statement; mend "
                    "it, or skip such lines with skip_bad_rows=True (--skip-bad-rows)"
                ) from None
            bad.append(number)
            sink.found.clear()
        while sink.found:
            subject, predicate, value = sink.found.pop()
            if not isinstance(value, Literal):
                heads.append(clean(str(subject)))
                relations.append(clean(str(predicate)))
                tails.append(clean(str(value)))
            elif str(predicate) in _LABELS:
                foreign = not (value.language or "en").lower().startswith("en")
                label, id = (foreign, clean(str(value))), clean(str(subject))
                labels[id] = min(label, labels.get(id, label))
            else:
                literals.append(number)
    for lines, what in ((literals, "a statement about a literal"), (bad, "a malformed line")):
        if lines:
            warnings.warn(
                f"{name}, line {lines[0]}: skipped {what}, which is no edge "
                f"({len(lines):,} in all)",
                stacklevel=2,
            )
    nodes = [NodeRecord(id, label) for id, (_, label) in labels.items()]
    return EdgeList.untyped(Column.of(heads), Column.of(relations), Column.of(tails), nodes)
