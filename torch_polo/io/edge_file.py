"""Choosing the parser for a source of edges."""

import re
from dataclasses import replace
from typing import Any

import pandas as pd

from torch_polo.files import Member, to_utf8
from torch_polo.io.delimited import parse_text
from torch_polo.io.edge_table import table_edges
from torch_polo.io.layouts import edge_layout
from torch_polo.io.lists import EdgeList, Triple
from torch_polo.io.matrix import BANNER, parse_matrix
from torch_polo.io.options import ReadOptions
from torch_polo.io.rdf import parse_ntriples, parse_turtle
from torch_polo.io.sif import has_header, parse_sif
from torch_polo.io.sources import TableSource, base_name, load, parse_table, with_index
from torch_polo.io.table import frame_table

_PARSERS = {
    "matrix": parse_matrix,
    "ntriples": parse_ntriples,
    "sif": parse_sif,
    "turtle": parse_turtle,
}
_SUFFIXES = {".nt": "ntriples", ".ntriples": "ntriples", ".ttl": "turtle", ".sif": "sif"}
_COMMENTS = rb"(?:\xef\xbb\xbf)?\s*(?:#[^\r\n]*[\r\n]\s*)*"
_STATEMENT = re.compile(_COMMENTS + rb"(<[^\t\n>]*>|_:\S+)\s+<[^\t\n>]*>\s[^\n]*\.\s*(\n|\Z)")
_DIRECTIVE = re.compile(_COMMENTS + rb"(@?prefix\s+\S*:|@?base)\s*<", re.I)


def read_edges(source: TableSource | Member, options: ReadOptions) -> EdgeList:
    """Reads the edges of one file or data frame."""
    layout = edge_layout(options.columns)
    if isinstance(source, pd.DataFrame):
        return table_edges(frame_table(with_index(source, layout)), layout, options)
    name, content = load(source, options.sheet)
    format = options.format or _detect_format(name, base_name(source)[1], content, options)
    if format == "table":
        table = parse_table(content, name, layout, options)
    else:
        content = to_utf8(content, name, options.encoding)
        # Hetionet's edge file is called SIF, but is a table with a header.
        if format != "sif" or not has_header(content, name, layout, options):
            edges = _PARSERS[format](content.decode(), name, options)
            return replace(edges, notes=[f"{name}: read in the format {format!r}"])
        table = parse_text(content, name, layout, options)
    del content
    return table_edges(table, layout, options)


def read_triples(source: TableSource, **options: Any) -> list[Triple]:
    """Reads edges as ``(head, relation, tail)`` text, for ``fit`` and ``evaluate``.

    Every row is kept, in order, whether or not a graph has its nodes. Where the file has type
    columns, the relation is a whole edge type, ``(head_type, relation, tail_type)``.

    Args:
        source: An edge file in any format that :func:`read_graph` takes, or a data frame.
        **options: The fields of :class:`ReadOptions`.

    Example:
        >>> read_triples(pd.DataFrame({"head": ["007"], "relation": ["likes"], "tail": ["NA"]}))
        [('007', 'likes', 'NA')]
    """
    return read_edges(source, ReadOptions(**options)).triples()


def _detect_format(name: str, suffix: str, content: bytes, options: ReadOptions) -> str:
    start = content[:10_000].replace(b"\0", b"").lstrip(b"\xff\xfe")  # UTF-16 too
    if BANNER.match(start.decode("utf-8-sig", "ignore")):
        return "matrix"
    if options.columns is not None:
        return "table"
    if suffix != ".ttl" and _STATEMENT.match(start):
        return "ntriples"
    if _DIRECTIVE.match(start):
        return "turtle"
    if suffix in (".owl", ".rdf"):
        raise ValueError(f"{name}: of the RDF formats, Turtle and N-Triples are read; convert it")
    return _SUFFIXES.get(suffix, "table")
