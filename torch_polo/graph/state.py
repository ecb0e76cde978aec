"""A graph as JSON and tensors, and the checks on the way back."""

from typing import Any

import torch
from torch import Tensor

from torch_polo.graph.catalog import Catalog
from torch_polo.graph.features import as_features, from_tensors
from torch_polo.graph.names import NodeNames, Strings
from torch_polo.graph.schema import Schema
from torch_polo.limits import MAX_NODES
from torch_polo.ops import CSR

_VECTORS = {
    "type_ptr": torch.int64,
    "rowptr": torch.int64,
    "rel": torch.int32,
    "segptr": torch.int64,
    "col": torch.int32,
    "weight": torch.float32,
}
_CHUNK = 1 << 20


def pack(
    graph: Catalog, csr: CSR, features: dict[str, Tensor]
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Returns the result of `Graph.state`."""
    vectors = {"type_ptr": graph.type_ptr, **csr._asdict()}
    tensors = {key: vectors[key] for key in _VECTORS if vectors[key] is not None}
    tensors |= features
    for kind, names in enumerate(graph.names):
        for key, column in ((f"ids.{kind}", names.ids), (f"names.{kind}", names.names)):
            if column is not None:
                tensors[f"{key}.text"], tensors[f"{key}.offsets"] = column.to_tensors()
    return {"schema": graph.schema.to_json()}, tensors


def unpack(
    meta: dict[str, Any], tensors: dict[str, Tensor]
) -> tuple[Schema, CSR, list[NodeNames], dict[int, Tensor]]:
    """Returns the arguments of `Graph`. A bad part raises a `ValueError` or a `KeyError`."""
    if not isinstance(meta, dict):
        raise ValueError("its description is not a JSON object")
    schema = Schema.from_json(meta["schema"])
    for key, dtype in _VECTORS.items():
        if key in tensors and (tensors[key].dtype != dtype or tensors[key].dim() != 1):
            raise ValueError(f"{key!r} is not a vector of {dtype}")
    rowptr, rel, segptr, col = (tensors[key] for key in ("rowptr", "rel", "segptr", "col"))
    weight, ptr = tensors.get("weight"), tensors["type_ptr"].tolist()
    csr = CSR(rowptr, rel, segptr, col, schema.inverse.to(col.device), weight)
    csr.validate()
    if weight is not None and len(weight) and not (weight.amin() >= 0 and weight.amax().isfinite()):
        raise ValueError("an edge weight is negative or not finite")
    if (
        len(ptr) != len(schema.node_types) + 1
        or (ptr[0], ptr[-1]) != (0, csr.num_nodes)
        or ptr != sorted(ptr)
        or ptr[-1] > MAX_NODES
    ):
        raise ValueError("'type_ptr' does not divide the nodes among their types")
    _check_types(schema, csr, tensors["type_ptr"])

    names, x = [], {}
    for kind, name in enumerate(schema.node_types):
        count = ptr[kind + 1] - ptr[kind]
        ids, labels = (_column(tensors, f"{key}.{kind}", count) for key in ("ids", "names"))
        names.append(NodeNames(name, count, ids, labels))
        if (values := from_tensors(f"x.{kind}", tensors)) is not None:
            x[kind] = as_features(values, count, f"'x' of {name!r}").to(col.device)
    return schema, csr, names, x


def _column(tensors: dict[str, Tensor], key: str, count: int) -> Strings | None:
    if f"{key}.text" not in tensors and f"{key}.offsets" not in tensors:
        return None
    column = Strings.from_tensors(tensors[f"{key}.text"], tensors[f"{key}.offsets"])
    if len(column) != count:
        raise ValueError(f"{key!r} has {len(column)} entries for {count} nodes")
    return column


def _check_types(schema: Schema, csr: CSR, ptr: Tensor) -> None:
    """Checks that each segment links the node types of its relation."""
    ids = range(2 * schema.num_relations)
    source = ptr.new_tensor(list(map(schema.source_type, ids)))
    target = ptr.new_tensor(list(map(schema.target_type, ids)))
    bounds = csr.rowptr[ptr]
    for start in range(0, len(csr.rel), _CHUNK):
        rel = csr.rel[start : start + _CHUNK].long()
        segment = torch.arange(start, start + len(rel), device=rel.device)
        first, end = csr.segptr[segment], csr.segptr[segment + 1]
        if (first >= end).any():
            raise ValueError("a segment has no edge")
        starts, ends = source[rel], target[rel]
        # Neighbours are sorted, so the first and the last stand for all.
        good = (csr.col[first] >= ptr[ends]) & (csr.col[end - 1] < ptr[ends + 1])
        good &= (segment >= bounds[starts]) & (segment < bounds[starts + 1])
        if not good.all():
            name = schema.name(int(rel[~good][0]))
            raise ValueError(f"an edge of {name!r} links nodes of the wrong types")
