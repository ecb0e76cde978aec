"""The last step of a merged beam, summed exactly into each end node."""

from typing import Any

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect, expect_index, expect_ptr
from torch_polo.ops.csr import ALL, CSR, expect_hidden
from torch_polo.ops.expand_beam import beam_arguments, expect_beam
from torch_polo.ops.flow import flows
from torch_polo.ops.lookup import find_edges, segment_ranges
from torch_polo.ops.policy import SCHEMA, Branches, States, unpack
from torch_polo.ops.registry import define
from torch_polo.ops.segments import (
    drop_repeats,
    find_keys,
    pick,
    rank_in_group,
    sum_by_key,
    top_in_group,
)


def sum_endpoints(
    csr: CSR,
    states: States,
    ptr: Tensor,
    score: Tensor,
    stopped: tuple[Tensor, Tensor, Tensor],
    bounds: Tensor,
    known: Tensor,
    given: Tensor,
    k: int,
    cutoff: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Take one more action under a two-level policy, and sum the mass that ends at each node.

    Args:
        csr: The graph.
        states: The states, grouped by query.
        ptr: ``[queries + 1]``, each query's states.
        score: ``[n]``, each state's log mass.
        stopped: The ``(ptr, node, score)`` of mass that stopped earlier.
        bounds: ``[queries, 2]``: only nodes from the first to before the second count.
        known: ``[queries, 3]``: the neighbours of ``known[q, 0]`` under ``known[q, 1]``, but for
            ``known[q, 2]``, are left out of the heaviest. Use -1 for none. With ``ALL`` as
            the exception, none is left out.
        given: ``[queries, g]``, nodes to report in any case, padded with -1.
        k: How many of the heaviest other nodes to report.
        cutoff: As for :func:`expand_merged`.

    Returns:
        Nodes and their log mass, both ``[queries, g + k]``. Repeats and padding are -1.
    """
    earlier = map(as_index, ("stopped_ptr", "stopped_node"), stopped[:2])
    tables = map(as_index, ("bounds", "known", "given"), (bounds, known, given))
    return _op(*beam_arguments(csr, states, ptr, score), *earlier, stopped[2], *tables, k, cutoff)


def _check(csr: CSR, states: States, ptr: Tensor, score: Tensor, *rest: Any) -> None:
    stopped_ptr, node, stopped, bounds, known, given, k, _ = rest
    expect_beam(csr, states, ptr, score)
    queries = len(ptr) - 1
    expect_index("stopped_node", node, 0, csr.num_nodes, None)
    expect_ptr("stopped_ptr", stopped_ptr, len(node), queries)
    expect("stopped_score", stopped, torch.float32, len(node))
    expect_ends(csr, queries, bounds, known, given, k)


def expect_ends(
    csr: CSR, queries: int, bounds: Tensor, known: Tensor, given: Tensor, k: int
) -> None:
    """Require valid arguments for which end nodes to report."""
    expect("bounds", bounds, torch.int64, queries, 2)
    expect_hidden(csr, known, queries, "known")
    expect_index("given", given, -1, csr.num_nodes, queries, None)
    if not 0 <= k <= csr.num_nodes:
        raise ValueError(f"k must be from 0 to the number of nodes, not {k}")


def _reference(
    csr: CSR, states: States, ptr: Tensor, score: Tensor, *rest: Any
) -> tuple[Tensor, Tensor]:
    stopped_ptr, stopped_node, stopped, bounds, known, given, k, cutoff = rest
    size, repeat = csr.num_nodes, torch.repeat_interleave

    def reaches_bounds(query: Tensor, _: Tensor, branches: Branches) -> Tensor:
        start, stop = segment_ranges(csr, branches.segment)
        return (csr.col[start] < bounds[query, 1]) & (csr.col[stop - 1] >= bounds[query, 0])

    parts, stays = [], []  # masses by `query * size + node`
    for steps, stay in flows(csr, states, ptr, score, cutoff, reaches_bounds):
        first, last = steps.query[[0, -1]].tolist() if len(steps.query) else (0, 0)
        key = ((steps.query - first) * size).index_select(0, steps.branch) + steps.neighbour
        key, mass = sum_by_key(key, (last + 1 - first) * size, steps.mass)
        parts.append((key + first * size, mass))
        stays.append(stay)
    parts.append((repeat(ptr.diff()) * size + states.node, torch.cat(stays).double().exp()))
    parts.append((repeat(stopped_ptr.diff()) * size + stopped_node, stopped.double().exp()))
    key, mass = map(torch.cat, zip(*parts))
    key, mass = sum_by_key(key, len(given) * size, mass)
    query, node = key // size, key % size
    inside = ((bounds[query, 0] <= node) & (node < bounds[query, 1])).nonzero()[:, 0]
    key, query, node, mass = pick(inside, key, query, node, mass)

    given = drop_repeats(given)
    wanted = torch.arange(len(given), device=given.device)[:, None] * size + given
    place = torch.full_like(given, -1)
    place[given >= 0] = find_keys(key, wanted[given >= 0], len(given) * size)
    given_mass = torch.cat([mass, mass.new_zeros(1)])[place]

    is_known = find_edges(csr, known[query, 0], known[query, 1], node) >= 0
    is_known &= (node != known[query, 2]) & (known[query, 2] != ALL)
    free = (~is_known & (mass.float() > 0)).index_fill_(0, place[place >= 0], False).nonzero()[:, 0]
    best = free[top_in_group(mass[free].float(), query[free], k)]
    ends, end_mass = given.new_full((len(given), k), -1), mass.new_zeros(len(given), k)
    cell = query[best], rank_in_group(query[best])
    ends[cell], end_mass[cell] = node[best], mass[best]
    return torch.cat([given, ends], 1), torch.cat([given_mass, end_mass], 1).log().float()


def _fake(csr: CSR, states: States, ptr: Tensor, score: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    given, k = rest[5:7]
    shape = given.size(0), given.size(1) + k
    return given.new_empty(shape), score.new_empty(shape)


_op = define(
    f"sum_endpoints({SCHEMA}, Tensor ptr, Tensor score, Tensor stopped_ptr, Tensor stopped_node, "
    "Tensor stopped_score, Tensor bounds, Tensor known, Tensor given, int k, float cutoff) "
    "-> (Tensor, Tensor)",
    check=unpack(_check),
    reference=unpack(_reference),
    fake=unpack(_fake),
)
