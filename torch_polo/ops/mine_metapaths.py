"""Finds the metapaths that link the ends of given edges."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.limits import MAX_HOPS
from torch_polo.ops.checks import as_index, expect, expect_range
from torch_polo.ops.csr import CSR, expect_hidden
from torch_polo.ops.lookup import blocked, is_open
from torch_polo.ops.random import draw_seed, mix, uniform
from torch_polo.ops.registry import define, unknown_size
from torch_polo.ops.segments import expand_ranges, group_rows

_BASE = 0x5851F42D4C957F2D  # a metapath's key is the polynomial in this of its relations
_BLOCK = 2**22  # steps that the PyTorch form takes at once


def mine_metapaths(
    csr: CSR,
    edges: Tensor,
    max_hops: int = 3,
    *,
    hidden: Tensor | None = None,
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
        hidden: ``[n, 3]``, what each edge's search does not see, in place of that edge. The target
            ``ALL`` stands for every neighbour.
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
    hidden = None if hidden is None else as_index("hidden", hidden)
    seed = draw_seed(generator)
    return _op(csr.tensors(), edges, max_hops, min_support, budget, limit, seed, hidden)


def _check(
    csr: CSR,
    edges: Tensor,
    max_hops: int,
    min_support: int,
    budget: int,
    limit: int,
    seed: int,
    hidden: Tensor | None,
) -> None:
    expect("edges", edges, torch.int64, None, 3)
    expect_range("edges", edges[:, ::2], 0, csr.num_nodes)
    expect_range("edges", edges[:, 1], 0, csr.num_relations)
    expect_hidden(csr, hidden, len(edges))
    if not 1 <= max_hops <= MAX_HOPS:
        raise ValueError(f"max_hops must be from 1 to {MAX_HOPS}, not {max_hops}")
    if min(budget, limit) < 1:
        raise ValueError(f"budget and limit must be at least 1, not {budget} and {limit}")


class _States(NamedTuple):
    """The states of many searches. Each edge ``i`` has the sides ``2i`` and ``2i + 1``."""

    side: Tensor
    node: Tensor
    key: Tensor
    body: Tensor  # the relations in the order of the search, as walked from source to target

    def take(self, index: Tensor) -> "_States":
        return _States(*(field[index] for field in self))

    def kept(self, seed: Tensor, cost: Tensor, budget: int) -> Tensor:
        edge = self.side // 2
        draw = uniform(mix(mix(seed[edge], self.key), self.node))
        return (draw * cost[edge] < budget) | (cost[edge] <= budget)


def _reference(
    csr: CSR,
    edges: Tensor,
    max_hops: int,
    min_support: int,
    budget: int,
    limit: int,
    seed: int,
    hidden: Tensor | None,
) -> tuple[Tensor, Tensor]:
    body, support = edges.new_empty(0, max_hops), edges.new_empty(0)
    seeds = mix(seed, torch.arange(len(edges), device=edges.device))
    size = max(1, _BLOCK // budget)
    hidden = edges if hidden is None else hidden
    for block, unseen, keys in zip(edges.split(size), hidden.split(size), seeds.split(size)):
        found = _search(csr, block, unseen, max_hops, budget, keys)
        body = torch.cat([body, found])
        support = torch.cat([support, support.new_ones(len(found))])
        group, first = group_rows(*body.unbind(1))
        body, support = body[first], torch.zeros_like(first).index_add(0, group, support)
        if len(body) > limit:
            raise ValueError(f"more than {limit} metapaths link these edges; lower max_hops")
    return body[support >= min_support], support[support >= min_support]


def _search(
    csr: CSR, edges: Tensor, hidden: Tensor, max_hops: int, budget: int, seed: Tensor
) -> Tensor:
    """The metapaths of each edge in turn, each once."""
    sides = torch.arange(2 * len(edges), device=edges.device)
    depth, column = torch.zeros_like(sides), torch.arange(max_hops, device=edges.device)
    empty = edges.new_full((len(sides), max_hops), -1)
    states = _States(sides, edges[:, ::2].flatten(), depth.clone(), empty)
    degree = csr.segptr[csr.rowptr].diff()
    found = []
    for length in range(1, max_hops + 1):
        costs = torch.zeros_like(sides).index_add(0, states.side, degree[states.node])
        moving = sides[::2] + (costs[1::2] < costs[::2])
        moves = states.side == moving[states.side // 2]
        near, far = states.take(moves), states.take(~moves)
        near = near.take(near.kept(mix(seed, seed.new_tensor(2 * length)), costs[moving], budget))
        places = far.side // 2 * csr.num_nodes + far.node
        near = _expand(csr, near, hidden, depth, places if length == max_hops else None)
        depth[moving] += 1
        if length < max_hops:
            states = _States(*map(torch.cat, zip(near, far)))
            states = states.take(states.side.argsort(stable=True))

        edge = near.side // 2
        start = torch.searchsorted(places, edge * csr.num_nodes + near.node)
        stop = torch.searchsorted(places, edge * csr.num_nodes + near.node, right=True)
        pairs = torch.zeros_like(moving).index_add(0, edge, stop - start)
        kept = near.kept(mix(seed, seed.new_tensor(2 * length + 1)), pairs, budget)
        a, b = expand_ranges(start, stop.where(kept, start))
        distinct = group_rows(edge[a], near.key[a], far.key[b])[1]
        a, b = a[distinct], b[distinct]
        backward = (near.side[a] % 2 == 1)[:, None]
        front, back = (
            far.body[b].where(backward, near.body[a]),
            near.body[a].where(backward, far.body[b]),
        )
        back = back[:, (length - 1 - column).clamp(min=0)].masked_fill(column >= length, -1)
        found.append(front.where(front >= 0, back))
    return torch.cat(found)


def _expand(
    csr: CSR, states: _States, hidden: Tensor, depth: Tensor, only: Tensor | None
) -> _States:
    """Take one hop. With ``only`` keep the states at those places, and else each state once."""
    parent, segment = expand_ranges(csr.rowptr[states.node], csr.rowptr[states.node + 1])
    edge, relation = states.side[parent] // 2, csr.rel[segment].long()
    barred = blocked(csr, hidden[edge], states.node[parent], relation)
    owner, position = expand_ranges(csr.segptr[segment], csr.segptr[segment + 1])
    node = csr.col[position].long()
    keep = is_open(node, barred[owner])
    if only is not None:
        keep &= torch.isin(edge[owner] * csr.num_nodes + node, only)
    node, relation = node[keep], relation[owner[keep]]
    side, _, key, body = states.take(parent[owner[keep]])

    backward = side % 2 == 1
    relation = csr.inverse[relation].where(backward, relation)
    powers = [(pow(_BASE, hops, 2**64) + 2**63) % 2**64 - 2**63 for hops in range(MAX_HOPS)]
    prefixed = (relation + 1) * key.new_tensor(powers)[depth[side]] + key
    key = prefixed.where(backward, key * _BASE + relation + 1)
    states = _States(side, node, key, body.scatter(1, depth[side, None], relation[:, None]))
    return states if only is not None else states.take(group_rows(side, node, key)[1])


def _fake(csr: CSR, edges: Tensor, max_hops: int, *_: object) -> tuple[Tensor, Tensor]:
    count = unknown_size()
    return edges.new_empty(count, max_hops), edges.new_empty(count)


_op = define(
    "mine_metapaths(Tensor[] csr, Tensor edges, int max_hops, int min_support, int budget, "
    "int limit, int seed, Tensor? hidden=None) -> (Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=_fake,
)
