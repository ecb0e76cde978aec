"""Lists of queries."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from torch_polo.files import read_bytes
from torch_polo.io.layouts import query_layout
from torch_polo.io.options import ReadOptions
from torch_polo.io.table import parse_table


class _SourceAndRelation(NamedTuple):
    source: str
    relation: str | None = None


class Query(_SourceAndRelation):
    """A node to predict for, by name or id, and the relation if the list gives one.

    A query unpacks and compares as ``(source, relation)``.

    Attributes:
        target: The other node, where the list holds pairs to score; otherwise ``None``.

    Example:
        >>> Query("Sorafenib")
        Query(source='Sorafenib', relation=None)
        >>> Query("Sorafenib", target="kidney cancer").target
        'kidney cancer'
    """

    target: str | None = None

    def __new__(
        cls, source: str, relation: str | None = None, target: str | None = None
    ) -> "Query":
        query = super().__new__(cls, source, relation)
        query.target = target
        return query

    def __repr__(self) -> str:
        text = super().__repr__()
        return text if self.target is None else f"{text[:-1]}, target={self.target!r})"


def read_queries(path: str | os.PathLike[str], **options: Any) -> list[Query]:
    """Reads a list of queries: one name or id a line, or a table with a ``source`` column.

    Names are full of commas and spaces, so with no header only a tab sets off a relation.

    Args:
        path: The file.
        **options: ``columns`` (source, relation and target), ``header``, ``sep``,
            ``encoding`` and ``skip_bad_rows``, as in :class:`ReadOptions`.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "queries.txt").write_text("2,4-dinitrophenol\\n")
        ...     read_queries(Path(folder, "queries.txt"))
        [Query(source='2,4-dinitrophenol', relation=None)]
    """
    settings = ReadOptions(**options)
    layout = query_layout(settings.columns)
    table = parse_table(read_bytes(path), str(Path(path)), layout, settings, fallback="\t")
    if not len(table):
        raise ValueError(f"{table.name} holds no queries")
    roles = layout.assign(table.header, len(table.columns), table.where())
    if "source" not in roles:
        used = [at for at, column in enumerate(table.columns) if not column.is_empty().all()]
        if table.header and len(used) > 1:
            raise ValueError(
                f"{table.where()}: cannot tell which of {table.header} holds the queries; "
                f"name it with {layout.option}"
            )
        roles = dict(zip(("source", "relation"), used))
    missing = table.columns[roles["source"]].is_empty()
    table = table.refuse(missing, "no source", "fill it in", settings)
    sources, relations, targets = (
        table.columns[roles[role]].tolist() if role in roles else [""] * len(table)
        for role in layout.roles
    )
    return [
        Query(source, relation or None, target or None)
        for source, relation, target in zip(sources, relations, targets)
    ]
