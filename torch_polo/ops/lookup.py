"""Finds segments, edges and neighbours in a CSR graph."""

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect_index
from torch_polo.ops.csr import CSR
from torch_polo.ops.registry import define
from torch_polo.ops.segments import expand_ranges, find_in_ranges


def find_segments(csr: CSR, node: Tensor, relation: Tensor) -> Tensor:
    """Find the segment that holds each node's neighbours under a relation.

    Args:
        csr: The graph.
        node: Node ids, or -1.
        relation: Relation ids, or -1. It is broadcast against ``node``.

    Returns:
        Segment ids, with -1 where there is none.
    """
    return _find(csr, as_index("node", node), as_index("relation", relation))


def find_edges(csr: CSR, source: Tensor, relation: Tensor, target: Tensor) -> Tensor:
    """Find each edge's position in ``csr.col``, or -1 if the graph lacks it.

    Args:
        csr: The graph.
        source: Node ids, or -1.
        relation: Relation ids, or -1.
        target: Node ids, or -1. The three are broadcast against each other.

    Example:
        >>> from torch_polo.ops import build_csr
        >>> csr = build_csr(torch.tensor([[0], [1]]), torch.tensor([0]), 2, torch.tensor([1, 0]))
        >>> find_edges(csr, torch.tensor([1]), torch.tensor([0, 1]), torch.tensor([0])).tolist()
        [-1, 1]
    """
    source, relation = as_index("source", source), as_index("relation", relation)
    return _find(csr, source, relation, as_index("target", target))


def segment_ranges(csr: CSR, segment: Tensor) -> tuple[Tensor, Tensor]:
    """The start and stop of each segment's edges. Segment -1 is empty."""
    return csr.segptr[segment.clamp(min=0)], csr.segptr[segment + 1]


def degrees(csr: CSR, node: Tensor, relation: Tensor) -> Tensor:
    """The number of neighbours that each node has under a relation."""
    start, stop = segment_ranges(csr, find_segments(csr, node, relation))
    return stop - start


def total_degrees(csr: CSR, node: Tensor) -> Tensor:
    """The number of edges that each node has under all relations."""
    return csr.segptr[csr.rowptr[node + 1]] - csr.segptr[csr.rowptr[node]]


def neighbours(csr: CSR, node: Tensor, relation: Tensor) -> tuple[Tensor, Tensor]:
    """List the neighbours of each node under a relation.

    Args:
        csr: The graph.
        node: ``[n]`` node ids, or -1.
        relation: ``[n]`` relation ids, or -1.

    Returns:
        For each neighbour, the index of its node in ``node``, and its own id.

    Example:
        >>> from torch_polo.ops import build_csr
        >>> csr = build_csr(torch.tensor([[0], [1]]), torch.tensor([0]), 2, torch.tensor([1, 0]))
        >>> neighbours(csr, torch.tensor([0]), torch.tensor([0]))
        (tensor([0]), tensor([1]))
    """
    owner, edge = expand_ranges(*segment_ranges(csr, find_segments(csr, node, relation)))
    return owner, csr.col[edge].long()


def present(csr: CSR, hidden: Tensor) -> Tensor:
    """``[n, 3]`` triples, with those that the graph lacks replaced by -1."""
    return hidden.masked_fill(find_edges(csr, *hidden.unbind(1))[:, None] < 0, -1)


def blocked(csr: CSR, hidden: Tensor, node: Tensor, relation: Tensor) -> Tensor:
    """The neighbour that a hidden triple keeps ``node`` from stepping to, or -1."""
    source, step, target = hidden.unbind(-1)
    backward = (node == target) & (step >= 0) & (relation == csr.inverse[step])
    return torch.where((node == source) & (relation == step), target, source.where(backward, -1))


def all_edges(csr: CSR, node: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """List each node's edges but its hidden one, as (index in ``node``, relation, edge)."""
    owner, segment = expand_ranges(csr.rowptr[node], csr.rowptr[node + 1])
    relation = csr.rel[segment].long()
    part, edge = visible_edges(csr, node[owner], relation, hidden[owner])
    return owner[part], relation[part], edge


def visible_edges(
    csr: CSR, node: Tensor, relation: Tensor, hidden: Tensor
) -> tuple[Tensor, Tensor]:
    """The same under one relation each, as (index in ``node``, edge)."""
    owner, edge = expand_ranges(*segment_ranges(csr, find_segments(csr, node, relation)))
    seen = csr.col[edge] != blocked(csr, hidden, node, relation)[owner]
    return owner[seen], edge[seen]


def visible_degrees(csr: CSR, node: Tensor, relation: Tensor, hidden: Tensor) -> Tensor:
    """:func:`degrees` without the hidden edges, which must be :func:`present`."""
    return degrees(csr, node, relation) - (blocked(csr, hidden, node, relation) >= 0).long()


def _find(csr: CSR, *ids: Tensor) -> Tensor:
    ids = torch.broadcast_tensors(*ids)
    node, relation, *target = (part.reshape(-1) for part in ids)
    return _op(csr.tensors(), node, relation, target[0] if target else None).view(ids[0].shape)


def _check(csr: CSR, node: Tensor, relation: Tensor, target: Tensor | None) -> None:
    expect_index("node", node, -1, csr.num_nodes, None)
    expect_index("relation", relation, -1, csr.num_relations + 1, len(node))
    if target is not None:
        expect_index("target", target, -1, csr.num_nodes, len(node))


def _reference(csr: CSR, node: Tensor, relation: Tensor, target: Tensor | None) -> Tensor:
    segment = find_in_ranges(csr.rel, csr.rowptr[node.clamp(min=0)], csr.rowptr[node + 1], relation)
    if target is None:
        return segment
    return find_in_ranges(csr.col, *segment_ranges(csr, segment), target)


_op = define(
    "lookup(Tensor[] csr, Tensor node, Tensor relation, Tensor? target) -> Tensor",
    check=_check,
    reference=_reference,
    fake=lambda csr, node, *_: node.new_empty(node.shape),
)
