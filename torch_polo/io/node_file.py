"""Node files: ids with their names, types and features."""

import json
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_polo.files import Member, to_utf8
from torch_polo.io.column import Column, clean
from torch_polo.io.features import feature_columns, feature_matrix, split_frame
from torch_polo.io.layouts import Layout, Roles, id_space, node_layout
from torch_polo.io.lists import NodeRecord
from torch_polo.io.options import ReadOptions
from torch_polo.io.sources import File, TableSource, is_parquet, load, parse_table, read_parquet
from torch_polo.io.table import Table, drop_title, frame_table
from torch_polo.io.vocabulary import main_type
from torch_polo.io.words import is_harmless


class NodeFile(NamedTuple):
    """The rows of a node file, and a line on how it was read."""

    records: list[NodeRecord]
    note: str


def read_nodes(source: TableSource | Member, options: ReadOptions) -> NodeFile:
    """Reads a table of nodes."""
    layout = node_layout(options.node_columns)
    table, frame = _read_table(source, layout, options)
    if not len(table):
        raise ValueError(f"{table.name} holds no nodes")
    table = drop_title(table)
    roles = layout.assign(table.header, len(table.columns), table.where())
    features = feature_columns(table, roles.values(), options.features)
    if "id" not in roles:
        roles = _roles_by_position(table, features, layout)
    table = table.require(roles["id"], "id", options)
    if options.node_columns is None and table.header:
        _warn_of_unused(table, [*roles.values(), *features], layout)

    blank = Column.filled("", len(table))
    ids, names, types = (
        table.columns[roles[role]] if role in roles else blank for role in ("id", "name", "type")
    )
    if space := id_space(table.title(roles["id"])):
        types = Column.filled(space, len(table))
    vectors: list[np.ndarray | None] = [None] * len(table)
    if features:
        vectors = feature_matrix(table, features, frame)
    columns = ids.tolist(), names.tolist(), types.map(main_type).tolist(), vectors
    return NodeFile(list(map(NodeRecord, *columns)), _describe(table, roles, features))


def _read_table(
    source: TableSource | Member, layout: Layout, options: ReadOptions
) -> tuple[Table, pd.DataFrame | None]:
    """Returns the table and, where the source has numbers that need no parsing, its frame."""
    if isinstance(source, pd.DataFrame):
        return frame_table(split_frame(source), "the node frame"), source
    name, content = load(source)
    if is_parquet(content):
        frame = read_parquet(content, name)
        return frame_table(split_frame(frame), name), frame
    return parse_table(content, name, layout, replace(options, sep=None, header=None)), None


def _describe(table: Table, roles: Roles, features: list[int]) -> str:
    if not features:
        return table.describe(roles)
    blank = Column.filled("", len(table))
    columns = [blank if at in features else column for at, column in enumerate(table.columns)]
    first, last = table.title(features[0]), table.title(features[-1])
    span = repr(first) if first == last else f"{len(features):,} columns, {first!r} to {last!r}"
    return f"{replace(table, columns=columns).describe(roles)}; features = {span}"


def _warn_of_unused(table: Table, taken: list[int], layout: Layout) -> None:
    unused = [at for at in sorted(set(table.used()) - set(taken)) if table.title(at) != str(at)]
    if names := [table.title(at) for at in unused if not is_harmless(table.title(at))]:
        more = f" and {len(names) - 8:,} more" if len(names) > 8 else ""
        warnings.warn(
            f"{table.where()}: the column(s) {names[:8]}{more} are not read; name the id, name and "
            f"type with {layout.option}, and any features with features= (--features)",
            stacklevel=2,
        )


def read_names(file: File, encoding: str | None) -> dict[str, str]:
    """Reads a JSON object that maps ids to names."""
    path, content = load(file)
    try:
        names = json.loads(to_utf8(content, path, encoding))
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON ({error.msg})") from None
    except RecursionError:
        names = None
    if not isinstance(names, dict) or not all(isinstance(name, str) for name in names.values()):
        raise ValueError(f'{path}: expected a JSON object of names, like {{"id": "name"}}')
    return {clean(id): clean(name) for id, name in names.items()}


def _roles_by_position(table: Table, features: list[int], layout: Layout) -> Roles:
    free = [at for at in table.used() if at not in features]
    if not free or len(free) > (1 if table.header and features else 0 if table.header else 3):
        raise ValueError(
            f"{table.where()}: cannot tell the id, name and type among "
            f"{(table.header or table.row(0))[:12]}; name them with {layout.option}, and any "
            f"features with features= (--features){table.preview()}"
        )
    # Types repeat and names seldom do.
    count = {at: len(table.columns[at].distinct()) for at in free[1:]}
    others = sorted(count, key=lambda at: -count[at])
    if len(others) == 1 and count[others[0]] <= len(table) / 2:
        roles = {"id": free[0], "type": others[0]}
    else:
        roles = {"id": free[0], **dict(zip(("name", "type"), others))}
    if others:
        warnings.warn(
            f"{table.where()}: no known header, so {table.show(0)} is read as "
            f"{', '.join(sorted(roles, key=roles.__getitem__))}; if that is wrong, give "
            f"{layout.option}",
            stacklevel=2,
        )
    return roles
