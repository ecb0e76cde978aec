"""Finds segments, edges and neighbours in a CSR graph."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect_index
from torch_polo.ops.csr import ALL, CSR, expect_hidden, per_graph
from torch_polo.ops.registry import define
from torch_polo.ops.segments import expand_ranges, find_keys, pick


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
    """``[n, 3]`` hidden triples, with those that hide no edge of the graph replaced by -1."""
    return hidden.masked_fill(_count_hidden(csr, hidden)[:, None] == 0, -1)


def blocked(csr: CSR, hidden: Tensor, node: Tensor, relation: Tensor) -> Tensor:
    """The neighbour that a hidden triple keeps ``node`` from stepping to, or ``ALL``, or -1.

    The graph need not have that step. :func:`is_open` compares the result with a neighbour.
    """
    source, step, target = hidden.unbind(-1)
    backward = ((node == target) | (target == ALL)) & (step >= 0) & (relation == csr.inverse[step])
    return torch.where((node == source) & (relation == step), target, source.where(backward, -1))


def is_open(neighbour: Tensor, barred: Tensor) -> Tensor:
    """Whether a step to ``neighbour`` is allowed, given what :func:`blocked` returned."""
    return (neighbour != barred) & (barred != ALL)


def is_hidden(csr: CSR, hidden: Tensor, node: Tensor, relation: Tensor, other: Tensor) -> Tensor:
    """Whether the graph has the edge ``relation(node, other)``, and ``hidden`` hides it.

    Args:
        csr: The graph.
        hidden: ``[..., 3]`` triples. Without its last axis, it is broadcast against the rest.
        node: Node ids, or -1.
        relation: Relation ids, or -1.
        other: Node ids, or -1.
    """
    covered = ~is_open(other, blocked(csr, hidden, node, relation)) & (other >= 0)
    edges = (ids.expand_as(covered)[covered] for ids in (node, relation, other))
    return covered.masked_scatter(covered, find_edges(csr, *edges) >= 0)


class Runs(NamedTuple):
    """The visible edges of segments: ``size`` edges from ``start`` on, passing over ``gap``."""

    start: Tensor
    size: Tensor
    gap: Tensor  # the hidden edge, or a number past all edges

    def select(self, index: Tensor | slice) -> "Runs":
        """Some of the runs."""
        return Runs(*(field[index] for field in self))

    def edges(self) -> tuple[Tensor, Tensor]:
        """List the edges, as (run, edge)."""
        run, edge = expand_ranges(self.start, self.start + self.size)
        if (self.gap < self.start + self.size).any():
            edge += edge >= self.gap.index_select(0, run)
        return run, edge


def visible_runs(csr: CSR, segment: Tensor, hidden: Tensor, row: Tensor | None = None) -> Runs:
    """What each segment, or -1, keeps if it hides its ``row`` of ``hidden``, by default its own."""
    start, stop = pick(segment.clamp(min=0), csr.segptr)[0], pick(segment + 1, csr.segptr)[0]
    size, gap = stop - start, torch.full_like(start, torch.iinfo(start.dtype).max)
    step = hidden[:, 1]
    if not len(csr.col) or not (step >= 0).any():
        return Runs(start, size, gap)
    row = torch.arange(len(segment), device=segment.device) if row is None else row
    relation = csr.rel.index_select(0, segment.clamp(min=0))
    forward, backward = pick(row, step.contiguous(), csr.inverse[step])
    near = (((relation == forward) | (relation == backward)) & (segment >= 0)).nonzero()[:, 0]
    node = torch.searchsorted(csr.rowptr.contiguous(), segment[near], right=True) - 1
    barred = blocked(csr, hidden[row[near]], node, relation[near])
    size[near[barred == ALL]] = 0
    near, node, barred = pick((barred >= 0).nonzero()[:, 0], near, node, barred)
    edge = find_edges(csr, node, relation[near], barred)
    gap[near[edge >= 0]] = edge[edge >= 0]
    return Runs(start, size - (gap < stop).long(), gap)


def node_runs(csr: CSR, node: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor, Runs]:
    """List each node's segments, as (index in ``node``, relation, visible edges)."""
    owner, segment = expand_ranges(csr.rowptr[node], csr.rowptr[node + 1])
    return owner, csr.rel.index_select(0, segment).long(), visible_runs(csr, segment, hidden, owner)


def all_edges(csr: CSR, node: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """List each node's edges but the hidden ones, as (index in ``node``, relation, edge)."""
    owner, relation, runs = node_runs(csr, node, hidden)
    run, edge = runs.edges()
    return owner.index_select(0, run), relation.index_select(0, run), edge


def visible_edges(
    csr: CSR, node: Tensor, relation: Tensor, hidden: Tensor
) -> tuple[Tensor, Tensor]:
    """The same under one relation each, as (index in ``node``, edge)."""
    return visible_runs(csr, find_segments(csr, node, relation), hidden).edges()


@per_graph
def back_segments(csr: CSR) -> Tensor:
    """The segment that holds each edge's inverse."""
    inverse = csr.inverse[csr.rel].repeat_interleave(csr.segptr.diff())
    back = find_segments(csr, csr.col, inverse)
    if (back < 0).any():
        raise ValueError("csr lacks an edge's inverse; use build_csr")
    return back


def visible_degrees(csr: CSR, node: Tensor, relation: Tensor, hidden: Tensor) -> Tensor:
    """:func:`degrees` without the hidden edges. Shapes are as for :func:`is_hidden`."""
    node, relation, _ = torch.broadcast_tensors(node, relation, hidden[..., 0])
    flat = node.reshape(-1), relation.reshape(-1), hidden.expand(*node.shape, 3).reshape(-1, 3)
    return _visible_op(csr.tensors(), *flat).view(node.shape)


def visible_total_degrees(csr: CSR, node: Tensor, hidden: Tensor) -> Tensor:
    """:func:`total_degrees` without the hidden edges, and 0 for node -1.

    ``hidden`` is ``[..., 3]``. Without its last axis, it is broadcast against ``node``.
    """
    source, step, _ = hidden.unbind(-1)
    inverse = csr.inverse[step].where(step >= 0, -1)
    own = (node == source) * _count_hidden(csr, hidden)
    # A loop of a symmetric relation is its own mirror.
    mirror = is_hidden(csr, hidden, node, inverse, source) & ((node != source) | (inverse != step))
    return (total_degrees(csr, node.clamp(min=0)) - own - mirror.long()).masked_fill(node < 0, 0)


def _count_hidden(csr: CSR, hidden: Tensor) -> Tensor:
    """How many of its source's edges each triple names."""
    source, step, target = hidden.unbind(-1)
    whole = target == ALL
    count = (find_edges(csr, source, step, target.masked_fill(whole, -1)) >= 0).long()
    return degrees(csr, source, step).where(whole, count) if whole.any() else count


def _find(csr: CSR, *ids: Tensor) -> Tensor:
    node, relation, *target = torch.broadcast_tensors(*ids)
    if target and node.dim() == 2 and node.size(1) and node.stride(1) == relation.stride(1) == 0:
        return _op(csr.tensors(), node[:, 0], relation[:, 0], target[0]).view(node.shape)
    flat = node.reshape(-1), relation.reshape(-1), target[0].reshape(-1) if target else None
    return _op(csr.tensors(), *flat).view(node.shape)


def _check(csr: CSR, node: Tensor, relation: Tensor, target: Tensor | None) -> None:
    expect_index("node", node, -1, csr.num_nodes, None)
    expect_index("relation", relation, -1, csr.num_relations + 1, len(node))
    if target is not None:
        row = [None] * (target.dim() == 2)  # a node may have a row of targets
        expect_index("target", target, -1, csr.num_nodes, len(node), *row)


@per_graph
def _segment_keys(csr: CSR) -> Tensor:
    return torch.repeat_interleave(csr.rowptr.diff()) * (csr.num_relations + 1) + csr.rel


@per_graph
def _edge_keys(csr: CSR) -> Tensor:
    return torch.repeat_interleave(csr.segptr.diff()) * csr.num_nodes + csr.col


def _reference(csr: CSR, node: Tensor, relation: Tensor, target: Tensor | None) -> Tensor:
    stay = csr.num_relations  # no segment has this relation
    key = (node * (stay + 1) + relation).masked_fill_((node | relation) < 0, stay)
    segment = find_keys(_segment_keys(csr), key, csr.num_nodes * (stay + 1))
    if target is None:
        return segment
    size = len(csr.rel) * csr.num_nodes  # no edge has this key
    segment = segment[:, None] if target.dim() == 2 else segment
    key = (segment * csr.num_nodes + target).masked_fill_((segment | target) < 0, size)
    return find_keys(_edge_keys(csr), key.flatten(), size + 1)


_op = define(
    "lookup(Tensor[] csr, Tensor node, Tensor relation, Tensor? target) -> Tensor",
    check=_check,
    reference=_reference,
    fake=lambda csr, node, _, target: node.new_empty((node if target is None else target).numel()),
)


def _check_visible(csr: CSR, node: Tensor, relation: Tensor, hidden: Tensor) -> None:
    _check(csr, node, relation, None)
    expect_hidden(csr, hidden, len(node))


def _visible_reference(csr: CSR, node: Tensor, relation: Tensor, hidden: Tensor) -> Tensor:
    barred = blocked(csr, hidden, node, relation)
    lost = is_hidden(csr, hidden, node, relation, barred)
    return (degrees(csr, node, relation) - lost.long()).masked_fill(barred == ALL, 0)


_visible_op = define(
    "visible_degrees(Tensor[] csr, Tensor node, Tensor relation, Tensor hidden) -> Tensor",
    check=_check_visible,
    reference=_visible_reference,
    fake=lambda csr, node, *_: node.new_empty(node.shape),
)
