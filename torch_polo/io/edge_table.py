"""From a table to edges: which column is which, and whether every row is whole."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from torch_polo.io.column import Column
from torch_polo.io.layouts import Layout, Roles, column_key, id_space, is_relation_name, node_layout
from torch_polo.io.lists import EdgeList, NodeRecord
from torch_polo.io.node_file import main_type
from torch_polo.io.options import ReadOptions
from torch_polo.io.table import Table, drop_title

DEFAULT_RELATION = "to"
_NOT_RELATIONS = ("", "weight", "score", "confidence", "id", "index", "unnamed0")


def table_edges(table: Table, layout: Layout, options: ReadOptions) -> EdgeList:
    """Reads the edges of a table, or says which line or column stands in the way."""
    if not len(table):
        empty = Column.of([])
        return EdgeList.untyped(empty, empty, empty)
    if table.header is None and options.columns is None:
        table = _promote_header(drop_title(table, 2), options)
        if (
            table.header is None
            and options.header is None
            and node_layout(None).recognise(table.row(0)).keys() > {"id"}
        ):
            raise ValueError(
                f"{table.where()}: {table.show(0)} is the header of a node file; give an edge "
                "file, and this one as nodes= (--nodes)"
            )
    roles = layout.assign(table.header, len(table.columns), table.where())
    guessed = not {"head", "tail"} <= roles.keys()
    if guessed:
        roles = _roles_by_position(table, roles, layout, options)
    if "relation" not in roles and options.relation is None and options.columns is None:
        roles = _find_relation(table, roles, layout, options)
    if "relation" in roles and options.relation is not None:
        raise ValueError(
            f"{table.where()}: relation= (--relation-name) is for files with no relation column, "
            f"but column {roles['relation']} is one; to ignore it, give only the head and tail "
            f"with {layout.option}"
        )

    for role in ("head", "relation", "tail"):
        if role in roles:
            missing = table.columns[roles[role]].is_empty()
            table = table.refuse(missing, f"no {role}", "fill it in", options)
            broken = table.columns[roles[role]].where(lambda cell: "\n" in cell)
            table = table.refuse(broken, f"a line break in the {role}", "mend its quotes", options)
    if guessed and "relation" in roles and len(table):
        _check_order(table, roles, layout)
        if table.header is None and options.header is None:
            _check_first_row(table, roles)

    columns = {role: table.columns[at] for role, at in roles.items()}
    columns.setdefault("relation", Column.filled(options.relation or DEFAULT_RELATION, len(table)))
    nodes = []
    for end in ("head", "tail"):
        space = id_space(table.header[roles[end]]) if table.header else ""
        types = columns.get(f"{end}_type", Column.filled(space, len(table)))
        columns[f"{end}_type"] = types = types.map(main_type) if f"{end}_type" in roles else types
        if f"{end}_name" in columns:
            nodes += _named_nodes(columns[end], columns.pop(f"{end}_name"), types)
    weight = _weights(table, columns.pop("weight")) if "weight" in columns else None
    return EdgeList(**columns, weight=weight, nodes=nodes)


def _promote_header(table: Table, options: ReadOptions) -> Table:
    """Takes a first row such as ``drug, relation, disease`` for the header."""
    if options.header is False or len(table) < 2:
        return table
    cells = [column[0] for column in table.columns]
    for column, cell in zip(table.columns, cells):
        if is_relation_name(cell) and (column.codes == column.codes[0]).sum() == 1:
            rest = table.without(np.arange(len(table)) == 0)
            return replace(rest, header=cells, header_line=int(table.lines[0]))
    return table


def _roles_by_position(table: Table, roles: Roles, layout: Layout, options: ReadOptions) -> Roles:
    header = table.header
    free = [at for at in range(len(table.columns)) if at not in roles.values()]
    if header:
        free = [at for at in free if column_key(header[at]) not in ("", "unnamed0")]
        named = [at for at in free if is_relation_name(header[at])]
        if named and "relation" not in roles:
            roles = {**roles, "relation": named[0]}
            free.remove(named[0])
    wanted = [role for role in ("head", "relation", "tail") if role not in roles]
    if "relation" in wanted and (len(free) < len(wanted) or options.relation is not None):
        wanted.remove("relation")
    if len(free) < len(wanted):
        raise ValueError(
            f"{table.where()}: an edge needs a head and a tail, but the row is {table.show(0)}; "
            "if it has more columns, name the separator with sep= (--sep)"
        )
    if len(free) > len(wanted):
        if header or options.relation is not None:
            raise ValueError(
                f"{table.where()}: cannot tell the head, relation and tail among "
                f"{header or table.show(0)}; name them with {layout.option}"
            )
        warnings.warn(
            f"{table.where()}: no header, so the first three of {len(table.columns)} columns are "
            f"read as head, relation and tail; if that is wrong, give {layout.option}",
            stacklevel=2,
        )
    return {**roles, **dict(zip(wanted, free))}


def _find_relation(table: Table, roles: Roles, layout: Layout, options: ReadOptions) -> Roles:
    header = table.header or []
    free = [
        at
        for at, cell in enumerate(header)
        if at not in roles.values() and column_key(cell) not in _NOT_RELATIONS
    ]
    if not free:
        return roles
    if len(free) == 1 and roles["head"] < free[0] < roles["tail"]:
        if options.header is None and header[free[0]] in table.columns[free[0]].distinct():
            raise ValueError(
                f"{table.where()}: {header} could be the header or an edge; settle it with "
                "header=True or False (--header, --no-header)"
            )
        return {**roles, "relation": free[0]}
    raise ValueError(
        f"{table.where()}: cannot tell whether one of {[header[at] for at in free]} is the "
        f"relation; name it with {layout.option}, or give every edge one relation with "
        "relation= (--relation-name)"
    )


def _check_order(table: Table, roles: Roles, layout: Layout) -> None:
    """Stops where the column taken for the relation holds nodes, and another looks like it."""
    if table.header and is_relation_name(table.header[roles["relation"]]):
        return
    values = {role: set(table.columns[roles[role]].distinct()) for role in roles}
    relations = values["relation"]
    if len(relations) > 10 and all(re.fullmatch(r"[-+.\de]+", value) for value in values["tail"]):
        numbers = sum("." in value for value in values["tail"]) > len(values["tail"]) / 2
        if numbers and relations & values["head"]:
            raise ValueError(
                f"{table.where(0)}: the third field of {table.show(0)} looks like a weight, not "
                f"a node; say which column is which with {layout.option}"
            )
    for end, other in (("tail", "head"), ("head", "tail")):
        if len(values[end]) >= len(relations):
            continue
        crossed = len(relations & values[other]) > len(values[end] & values[other])
        numeric = all(value.isdigit() for value in relations | values[end])
        lopsided = len(relations) > max(3 * len(values[end]), 5)
        if not (lopsided or (crossed and not numeric)):
            continue
        order = {**roles, end: roles["relation"], "relation": roles[end]}
        if end == "head":
            order["head"], order["tail"] = sorted((order["head"], order["tail"]))
        example = ",".join(str(order[role]) for role in ("head", "relation", "tail"))
        message = (
            f"{table.where(0)}: in rows such as {table.show(0)}, column {roles[end]} "
            f"({len(values[end]):,} distinct) looks more like the relation than column "
            f"{roles['relation']} ({len(relations):,} distinct); give the positions of head, "
            f"relation and tail with {layout.option}, such as {example}"
        )
        if crossed or not values[end] & values[other]:
            if crossed or len(relations) > len(table) / 10:
                raise ValueError(message)
            warnings.warn(message, stacklevel=2)


def _check_first_row(table: Table, roles: Roles) -> None:
    """Warns where the first row shares nothing with the others, as a header would not."""
    head, relation, tail = (table.columns[roles[role]] for role in ("head", "relation", "tail"))
    counts = np.bincount(relation.codes)
    if counts[relation.codes[0]] > 1 or (counts == 1).sum() > max(len(table) / 4, 1):
        return
    ends = {head[0], tail[0]}
    wordy = all(re.fullmatch(r"[^\W\d]+([ -][^\W\d]+)* ?\d?", cell) for cell in ends)
    uses = sum(column.where(ends.__contains__).sum() for column in (head, tail))
    if len(table) > 2 and wordy and uses == 2:
        warnings.warn(
            f"{table.where(0)}: {table.show(0)} is read as an edge, but may be a header; "
            "settle it with header=True or False (--header, --no-header)",
            stacklevel=2,
        )


def _named_nodes(ids: Column, names: Column, types: Column) -> list[NodeRecord]:
    codes = pd.DataFrame({"id": ids.codes, "name": names.codes, "type": types.codes})
    return [
        NodeRecord(ids.values[id], names.values[name], types.values[type])
        for id, name, type in codes.drop_duplicates().to_numpy().tolist()
    ]


def _weights(table: Table, column: Column) -> np.ndarray:
    # A comma is a decimal mark if no value has a point and some value cannot be 1,234.
    cells = column.distinct()
    decimal_comma = not any("." in cell for cell in cells) and any(
        "," in cell and not re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", cell) for cell in cells
    )
    values = [value.replace(",", ".") if decimal_comma else value for value in column.values]
    numbers = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").to_numpy(float)
    bad = ~((numbers >= 0) & (numbers <= np.finfo(np.float32).max))[column.codes]
    if bad.any():
        row = int(bad.argmax())
        raise ValueError(
            f"{table.where(row)}: the weight {column[row]!r} is not a plain number of 0 or more; "
            "write it like 1234.5"
        )
    return numbers[column.codes].astype(np.float32)
