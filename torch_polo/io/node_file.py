"""Node files: ids with their names and types."""

import json
import os
import re
import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd

from torch_polo.files import read_bytes, read_text
from torch_polo.io.column import Column, clean
from torch_polo.io.layouts import Layout, Roles, id_space, node_layout
from torch_polo.io.lists import NodeRecord
from torch_polo.io.options import ReadOptions
from torch_polo.io.table import Table, drop_title, frame_table, parse_table

_GENERAL_TYPES = ("biolink:NamedThing", "biolink:Entity", "biolink:BiologicalEntity")


def read_nodes(
    source: str | os.PathLike[str] | pd.DataFrame, options: ReadOptions
) -> list[NodeRecord]:
    """Reads a table of nodes."""
    layout = node_layout(options.node_columns)
    if isinstance(source, pd.DataFrame):
        table = frame_table(source, "the node frame")
    else:
        own = replace(options, sep=None, header=None)
        table = parse_table(read_bytes(source), str(Path(source)), layout, own)
    if not len(table):
        raise ValueError(f"{table.name} holds no nodes")
    if table.header is None and options.node_columns is None:
        table = drop_title(table, len(table.columns))
    roles = layout.assign(table.header, len(table.columns), table.where())
    if "id" not in roles:
        roles = _roles_by_position(table, layout)
    table = table.refuse(table.columns[roles["id"]].is_empty(), "no id", "fill it in", options)
    broken = table.columns[roles["id"]].where(lambda cell: "\n" in cell)
    table = table.refuse(broken, "a line break in the id", "mend its quotes", options)

    unused = [cell for at, cell in enumerate(table.header or ()) if at not in roles.values()]
    if len(roles) == 1 and any(unused) and options.node_columns is None:
        warnings.warn(
            f"{table.where()}: none of {unused} is known as a name or a type; "
            f"name them with {layout.option}",
            stacklevel=2,
        )
    blank = Column.filled("", len(table))
    ids, names, types = (
        table.columns[roles[role]] if role in roles else blank for role in ("id", "name", "type")
    )
    if table.header and (space := id_space(table.header[roles["id"]])):
        types = Column.filled(space, len(table))
    return list(map(NodeRecord, ids.tolist(), names.tolist(), types.map(main_type).tolist()))


def read_names(path: str | os.PathLike[str], encoding: str | None) -> dict[str, str]:
    """Reads a JSON object that maps ids to names."""
    try:
        names = json.loads(read_text(path, encoding))
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON ({error.msg})") from None
    except RecursionError:
        names = None
    if not isinstance(names, dict) or not all(isinstance(name, str) for name in names.values()):
        raise ValueError(f'{path}: expected a JSON object of names, like {{"id": "name"}}')
    return {clean(id): clean(name) for id, name in names.items()}


def main_type(cell: str) -> str:
    """Picks the first specific type from a list, as KGX (``a|b``) and Neo4j (``a;b``) write it."""
    types = [part.strip() for part in re.split(r"[|;]", cell) if part.strip()]
    return next((part for part in types if part not in _GENERAL_TYPES), types[0] if types else "")


def _roles_by_position(table: Table, layout: Layout) -> Roles:
    if table.header or len(table.columns) > 3:
        raise ValueError(
            f"{table.where()}: cannot tell the id, name and type among "
            f"{table.header or table.show(0)}; name them with {layout.option}"
        )
    # Types repeat and names seldom do.
    others = sorted(range(1, len(table.columns)), key=lambda at: -len(table.columns[at].distinct()))
    if len(others) == 1 and len(table.columns[1].distinct()) <= len(table) / 2:
        roles = {"id": 0, "type": 1}
    else:
        roles = {"id": 0, **dict(zip(("name", "type"), others))}
    if others:
        warnings.warn(
            f"{table.where()}: no known header, so {table.show(0)} is read as "
            f"{', '.join(sorted(roles, key=roles.__getitem__))}; if that is wrong, give "
            f"{layout.option}",
            stacklevel=2,
        )
    return roles
