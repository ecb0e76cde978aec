"""Builds the two-level CSR graph from an edge list."""

import torch
from torch import Tensor

from torch_polo.limits import MAX_NODES, MAX_RELATIONS
from torch_polo.ops.checks import as_index, expect, expect_range
from torch_polo.ops.csr import CSR, expect_inverse, expect_weight
from torch_polo.ops.registry import define, unknown_size
from torch_polo.ops.segments import group_ptr, group_rows, to_ptr

Arrays = tuple[Tensor, Tensor, Tensor, Tensor, Tensor]


def build_csr(
    edge_index: Tensor,
    edge_type: Tensor,
    num_nodes: int,
    inverse: Tensor,
    edge_weight: Tensor | None = None,
) -> CSR:
    """Store each edge and its inverse once, sorted by node, relation and neighbour.

    Args:
        edge_index: ``[2, n]`` node ids.
        edge_type: ``[n]`` relation ids.
        num_nodes: The number of nodes.
        inverse: ``[num_relations]``, each relation's inverse. A symmetric one is its own.
        edge_weight: ``[n]`` weights. Of duplicate edges, the largest is kept.

    Example:
        >>> edge_index, edge_type = torch.tensor([[0, 0], [2, 1]]), torch.tensor([0, 0])
        >>> build_csr(edge_index, edge_type, 3, inverse=torch.tensor([1, 0])).col.tolist()
        [1, 2, 0, 0]
    """
    if not all(getattr(ids, "dtype", None) == torch.int32 for ids in (edge_index, edge_type)):
        edge_index, edge_type = as_index("edge_index", edge_index), as_index("edge_type", edge_type)
    weight = None if edge_weight is None else edge_weight.detach().float()
    # Inference tensors cannot be saved for a backward pass, and do not record changes in place.
    with torch.inference_mode(False):
        inverse = as_index("inverse", inverse).clone()
        rowptr, rel, segptr, col, merged = _op(edge_index, edge_type, num_nodes, inverse, weight)
    return CSR(rowptr, rel, segptr, col, inverse, None if weight is None else merged)


def _check(
    edge_index: Tensor, edge_type: Tensor, num_nodes: int, inverse: Tensor, weight: Tensor | None
) -> None:
    if not 0 <= num_nodes <= MAX_NODES:
        raise ValueError(f"num_nodes is {num_nodes:,}; the limit is {MAX_NODES:,}")
    if inverse.numel() > 2 * MAX_RELATIONS:
        raise ValueError(f"there are more than {MAX_RELATIONS:,} relations")
    dtype = torch.int32 if edge_index.dtype == torch.int32 else torch.int64
    expect("edge_index", edge_index, dtype, 2, None)
    expect("edge_type", edge_type, dtype, edge_index.size(1))
    expect_inverse("inverse", inverse)
    expect_range("edge_index", edge_index, 0, num_nodes)
    expect_range("edge_type", edge_type, 0, len(inverse))
    if weight is not None:
        expect_weight("edge_weight", weight, len(edge_type))


def _reference(
    edge_index: Tensor, edge_type: Tensor, num_nodes: int, inverse: Tensor, weight: Tensor | None
) -> Arrays:
    src, dst = torch.cat([edge_index, edge_index.flip(0)], dim=1).long()
    rel = torch.cat([edge_type, inverse[edge_type]])
    row = src * len(inverse) + rel
    edge, first = group_rows(row, dst.int())
    src, rel, dst = src[first], rel[first], dst[first]
    segptr = to_ptr(row[first].unique_consecutive(return_counts=True)[1])
    start = segptr[:-1]
    merged = torch.zeros(0 if weight is None else len(first), device=src.device)
    if weight is not None:
        merged.scatter_reduce_(0, edge, weight.repeat(2), "amax")
    rowptr = group_ptr(src[start], num_nodes)
    return rowptr, rel[start].int(), segptr, dst.int(), merged


def _fake(
    edge_index: Tensor, edge_type: Tensor, num_nodes: int, inverse: Tensor, weight: Tensor | None
) -> Arrays:
    segments, edges, new = unknown_size(), unknown_size(), inverse.new_empty
    return (
        new(num_nodes + 1),
        new(segments, dtype=torch.int32),
        new(segments + 1),
        new(edges, dtype=torch.int32),
        new(0 if weight is None else edges, dtype=torch.float32),
    )


_op = define(
    "build_csr(Tensor edge_index, Tensor edge_type, SymInt num_nodes, Tensor inverse, "
    "Tensor? edge_weight) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=_fake,
)
