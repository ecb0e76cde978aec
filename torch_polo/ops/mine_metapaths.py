"""Finds the metapaths that link the ends of given edges."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.limits import MAX_HOPS
from torch_polo.ops.checks import as_index, expect, expect_range
from torch_polo.ops.csr import CSR
from torch_polo.ops.lookup import blocked
from torch_polo.ops.random import draw_seed, mix, uniform
from torch_polo.ops.registry import define, unknown_size
from torch_polo.ops.segments import expand_ranges, group_rows

_BASE = 0x5851F42D4C957F2D  # a metapath's key is the polynomial in this of its relations


def mine_metapaths(
    csr: CSR,
    edges: Tensor,
    max_hops: int = 3,
    *,
    min_support: int = 1,
    budget: int = 500_000,
    limit: int = 4_000_000,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Count, for every metapath, the given edges whose ends it links without walking that edge.

    Args:
        csr: The graph.
        edges: ``[n, 3]`` rows of source, relation and target.
        max_hops: The longest metapath.
        min_support: The fewest edges that a metapath must link to be returned.
        budget: About the most steps to take for one hop of one edge's search. Past it a random
            part of the search is dropped, and the counts become lower bounds.
        limit: The most distinct metapaths to hold in memory. More are an error.
        generator: The source of the seed for that dropping.

    Returns:
        The ``[m, max_hops]`` metapaths, sorted and padded with -1, and their ``[m]`` counts.

    Example:
        >>> from torch_polo.ops import build_csr
        >>> triangle = torch.tensor([[0, 1, 0], [1, 2, 2]])
        >>> csr = build_csr(triangle, torch.tensor([0, 0, 1]), 3, torch.tensor([2, 3, 0, 1]))
        >>> mine_metapaths(csr, torch.tensor([[0, 1, 2]]), 2)
        (tensor([[0, 0]]), tensor([1]))
    """
    edges = as_index("edges", edges)
    return _op(csr.tensors(), edges, max_hops, min_support, budget, limit, draw_seed(generator))


def _check(
    csr: CSR, edges: Tensor, max_hops: int, min_support: int, budget: int, limit: int, seed: int
) -> None:
    expect("edges", edges, torch.int64, None, 3)
    expect_range("edges", edges[:, ::2], 0, csr.num_nodes)
    expect_range("edges", edges[:, 1], 0, csr.num_relations)
    if not 1 <= max_hops <= MAX_HOPS:
        raise ValueError(f"max_hops must be from 1 to {MAX_HOPS}, not {max_hops}")
    if min(budget, limit) < 1:
        raise ValueError(f"budget and limit must be at least 1, not {budget} and {limit}")


class _Side(NamedTuple):
    """The states of the search from one end. ``body`` reads from source to target."""

    node: Tensor
    key: Tensor
    body: Tensor

    def take(self, index: Tensor) -> "_Side":
        return _Side(*(field[index] for field in self))

    def kept(self, seed: Tensor, cost: int, budget: int) -> Tensor:
        draw = uniform(mix(mix(seed, self.key), self.node))
        return (draw * cost < budget) | (cost <= budget)


def _reference(
    csr: CSR, edges: Tensor, max_hops: int, min_support: int, budget: int, limit: int, seed: int
) -> tuple[Tensor, Tensor]:
    body, support = edges.new_empty(0, max_hops), edges.new_empty(0)
    seeds = mix(seed, torch.arange(len(edges), device=edges.device))
    # One edge's search is already as large as a block of work should be.
    for edge, key in zip(edges, seeds):
        found = _search(csr, edge, max_hops, budget, key)
        body = torch.cat([body, found])
        support = torch.cat([support, support.new_ones(len(found))])
        group, first = group_rows(*body.unbind(1))
        body, support = body[first], torch.zeros_like(first).index_add(0, group, support)
        if len(body) > limit:
            raise ValueError(f"more than {limit} metapaths link these edges; lower max_hops")
    return body[support >= min_support], support[support >= min_support]


def _search(csr: CSR, edge: Tensor, max_hops: int, budget: int, seed: Tensor) -> Tensor:
    sides = [_Side(end[None], edge.new_zeros(1), edge.new_empty(1, 0)) for end in edge[::2]]
    first_edge = csr.segptr[csr.rowptr]
    found = []
    for length in range(1, max_hops + 1):
        costs = [int((first_edge[side.node + 1] - first_edge[side.node]).sum()) for side in sides]
        backward = costs[1] < costs[0]
        near, far = sides[backward], sides[not backward]
        near = near.take(near.kept(mix(seed, edge.new_tensor(2 * length)), min(costs), budget))
        near = _expand(csr, near, edge, backward, far.node if length == max_hops else None)
        sides[backward] = near

        start = torch.searchsorted(far.node, near.node)
        stop = torch.searchsorted(far.node, near.node, right=True)
        pairs = int((stop - start).sum())
        kept = near.kept(mix(seed, edge.new_tensor(2 * length + 1)), pairs, budget)
        a, b = expand_ranges(start, stop.where(kept, start))
        halves = (far.body[b], near.body[a]) if backward else (near.body[a], far.body[b])
        body = torch.cat([*halves, edge.new_full((len(a), max_hops - length), -1)], 1)
        found.append(body[group_rows(*body.unbind(1)[:length])[1]])
    return torch.cat(found)


def _expand(csr: CSR, side: _Side, edge: Tensor, backward: bool, only: Tensor | None) -> _Side:
    parent, segment = expand_ranges(csr.rowptr[side.node], csr.rowptr[side.node + 1])
    relation = csr.rel[segment].long()
    barred = blocked(csr, edge, side.node[parent], relation)
    owner, position = expand_ranges(csr.segptr[segment], csr.segptr[segment + 1])
    node = csr.col[position].long()
    keep = node != barred[owner]
    if only is not None:
        keep &= torch.isin(node, only)
    node, relation, side = node[keep], relation[owner[keep]], side.take(parent[owner[keep]])
    if backward:
        relation = csr.inverse[relation]
        power = (pow(_BASE, side.body.size(1), 2**64) + 2**63) % 2**64 - 2**63
        key, parts = (relation + 1) * power + side.key, (relation[:, None], side.body)
    else:
        key, parts = side.key * _BASE + relation + 1, (side.body, relation[:, None])
    side = _Side(node, key, torch.cat(parts, 1))
    return side if only is not None else side.take(group_rows(node, key)[1])


def _fake(csr: CSR, edges: Tensor, max_hops: int, *_: int) -> tuple[Tensor, Tensor]:
    count = unknown_size()
    return edges.new_empty(count, max_hops), edges.new_empty(count)


_op = define(
    "mine_metapaths(Tensor[] csr, Tensor edges, int max_hops, int min_support, int budget, "
    "int limit, int seed) -> (Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=_fake,
)
