"""Choosing the parser for a source of edges."""

import os
import re
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from torch_polo.files import read_bytes, to_utf8
from torch_polo.io.dialect import sniff
from torch_polo.io.edge_table import table_edges
from torch_polo.io.layouts import edge_layout
from torch_polo.io.lists import EdgeList, Triple
from torch_polo.io.ntriples import parse_ntriples
from torch_polo.io.options import ReadOptions
from torch_polo.io.sif import parse_sif
from torch_polo.io.table import frame_table, parse_table, parse_text

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_STATEMENT = re.compile(rb"\s*(#[^\n]*\n\s*)*(<[^\s>]*>|_:\S+)\s+<[^\s>]*>\s[^\n]*\.\s*(\n|\Z)")


def read_edges(source: TableSource, options: ReadOptions) -> EdgeList:
    """Reads the edges of one file or data frame."""
    layout = edge_layout(options.columns)
    if isinstance(source, pd.DataFrame):
        return table_edges(frame_table(source), layout, options)
    if not isinstance(source, (str, os.PathLike)):
        raise TypeError(f"expected a path or a data frame, not {type(source).__name__}")
    name, content = str(Path(source)), read_bytes(source)
    format = options.format or _detect_format(Path(source), content, options)
    if format == "table":
        table = parse_table(content, name, layout, options)
    else:
        content = to_utf8(content, name, options.encoding)
        if format == "ntriples":
            return parse_ntriples(content.decode(), name, options)
        # Hetionet's edge file is called SIF, but is a table with a header.
        if sniff(content, name, layout, options.sep, options.header, "\t").header is None:
            return parse_sif(content.decode(), name, options)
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


def _detect_format(path: Path, content: bytes, options: ReadOptions) -> str:
    suffixes = [suffix.lower() for suffix in path.suffixes[-2:]]
    if options.columns is not None:
        return "table"
    if ".nt" in suffixes or ".ntriples" in suffixes or _STATEMENT.match(content[:10_000]):
        return "ntriples"
    if ".ttl" in suffixes or ".owl" in suffixes:
        raise ValueError(f"{path}: of the RDF formats only N-Triples is read; convert it first")
    return "sif" if ".sif" in suffixes else "table"
