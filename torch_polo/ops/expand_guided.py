"""One step of a guided walk, which samples only steps that can still reach a goal."""

from typing import Any

import torch
from torch import Tensor

from torch_polo.limits import MAX_HOPS
from torch_polo.ops.checks import as_index, expect, expect_index
from torch_polo.ops.csr import CSR
from torch_polo.ops.expand_beam import Steps, beam_arguments, expect_beam, fake_steps
from torch_polo.ops.flow import Flow, flows
from torch_polo.ops.lookup import all_edges, find_edges, present, total_degrees
from torch_polo.ops.policy import SCHEMA, Branches, States, unpack
from torch_polo.ops.random import draw_seed, mix, uniform
from torch_polo.ops.registry import define
from torch_polo.ops.segments import find_keys, lexsort, rank_in_group


def expand_guided(
    csr: CSR,
    states: States,
    ptr: Tensor,
    score: Tensor,
    prefix: Tensor,
    goal: Tensor,
    hops_left: int,
    width: int,
    *,
    budget: int = 30_000,
    generator: torch.Generator | None = None,
) -> Steps:
    """Extend states towards a goal under a two-level policy, and keep a priority sample.

    Steps merge as in :func:`expand_merged`. A merged state of mass ``w`` draws the key ``w / u``,
    and those with the largest keys are kept. Raising each kept mass to at least the first key
    left out keeps every sum of masses unbiased.

    Args:
        csr: The graph.
        states: The states, grouped by query. Those of one query hide the same edge.
        ptr: ``[queries + 1]``, each query's states.
        score: ``[n]``, each state's log mass.
        prefix: ``[n]``, an id of the metapath so far.
        goal: ``[queries]``, the node that each query must reach.
        hops_left: How many steps may follow this one.
        width: How many merged states each query keeps.
        budget: How many edges the search back from a goal may read. Past it, no step is ruled out.
        generator: A CPU generator, by default torch's own.

    Returns:
        Every step into a kept state. Its ``score`` is the log of the factor that raises the mass.

    Example:
        >>> from torch_polo.ops import build_csr
        >>> edges, zero = torch.tensor([[0, 0], [1, 2]]), torch.tensor([0])
        >>> csr = build_csr(edges, torch.tensor([0, 0]), 3, torch.tensor([1, 0]))
        >>> states = States(zero, torch.ones(1, 4), torch.ones(3, 1), torch.eye(3))
        >>> ptr, goal = torch.tensor([0, 1]), torch.tensor([2])
        >>> expand_guided(csr, states, ptr, torch.zeros(1), zero, goal, 0, width=4).neighbour
        tensor([2])
    """
    args = *beam_arguments(csr, states, ptr, score), as_index("prefix", prefix)
    seed = draw_seed(generator)
    return Steps(*_op(*args, as_index("goal", goal), hops_left, width, budget, seed))


def _check(csr: CSR, states: States, ptr: Tensor, score: Tensor, *rest: Any) -> None:
    prefix, goal, hops_left, width, budget, _ = rest
    expect_beam(csr, states, ptr, score, width)
    expect("prefix", prefix, torch.int64, len(score))
    expect_index("goal", goal, 0, csr.num_nodes, len(ptr) - 1)
    if not 0 <= hops_left < MAX_HOPS or budget < 0:
        raise ValueError(f"hops_left must be from 0 to {MAX_HOPS - 1}, and budget not negative")


def _vicinity(
    csr: CSR, hidden: Tensor, goal: Tensor, hops: int, budget: int
) -> tuple[Tensor, Tensor]:
    """Sorted keys ``query * num_nodes + node`` near the goals; and the queries over budget."""
    size = csr.num_nodes
    near = level = torch.arange(len(goal), device=goal.device) * size + goal
    spent, everywhere = torch.zeros_like(goal), torch.zeros_like(goal, dtype=torch.bool)
    for hop in range(hops):
        query, node = level // size, level % size
        spent.index_add_(0, query, total_degrees(csr, node))
        everywhere |= (spent > budget) & (hop > 0)
        query, node = query[~everywhere[query]], node[~everywhere[query]]
        owner, _, edge = all_edges(csr, node, hidden[query])
        level = (query[owner] * size + csr.col[edge]).unique()
        level = level[~torch.isin(level, near)]
        near = torch.cat([near, level])
    return near.sort().values, everywhere


def _reference(
    csr: CSR, states: States, ptr: Tensor, score: Tensor, *rest: Any
) -> tuple[Tensor, ...]:
    prefix, goal, hops_left, width, budget, seed = rest
    hidden = goal.new_full((len(goal), 3), -1)
    if states.hidden is not None:
        hidden[ptr.diff() > 0] = present(csr, states.hidden[ptr[:-1][ptr.diff() > 0]])
    near, everywhere = _vicinity(csr, hidden, goal, hops_left, budget)

    def is_near(query: Tensor, branch: Tensor, node: Tensor) -> Tensor:
        key = (query * csr.num_nodes).index_select(0, branch) + node
        listed = find_keys(near, key, len(goal) * csr.num_nodes) >= 0
        return listed | everywhere[query].index_select(0, branch)

    def leads_near(query: Tensor, node: Tensor, branches: Branches) -> Tensor:
        if hops_left == 0:
            return find_edges(csr, node, branches.relation, goal[query]) >= 0
        branch, edge = branches.runs.edges()
        hits = is_near(query, branch, csr.col.index_select(0, edge))
        return torch.zeros_like(query).scatter_add_(0, branch, hits.long()) > 0

    found = []
    for steps, _ in flows(csr, states, ptr, score, 0.0, leads_near):
        kept = is_near(steps.query, steps.branch, steps.neighbour) & (steps.mass > 0)
        steps = steps.select(kept.nonzero()[:, 0])
        found.append(_priority_sample(csr, steps, prefix, len(goal), width, seed))
    return tuple(map(torch.cat, zip(*found)))


def _priority_sample(
    csr: CSR, steps: Flow, prefix: Tensor, queries: int, width: int, seed: int
) -> tuple[Tensor, ...]:
    merged, group = steps.merge(prefix, csr.num_nodes)
    bits = mix(mix(mix(seed, merged.query), prefix[merged.state]), merged.relation)
    key = merged.mass / uniform(mix(bits[merged.branch], merged.neighbour))
    query = merged.query[merged.branch]
    order = lexsort(query, -key)
    rank = torch.empty_like(order).scatter_(0, order, rank_in_group(query[order]))
    threshold = key.new_zeros(queries)
    threshold[query[rank == width]] = key[rank == width]
    correction = (threshold[query] / merged.mass).clamp(min=1).log().float()

    kept = (rank[group] < width).nonzero()[:, 0]
    kept = kept[lexsort(query[group[kept]], rank[group[kept]])]
    steps = steps.select(kept)
    return *steps.origins()[1:], steps.neighbour, correction[group[kept]]


_op = define(
    f"expand_guided({SCHEMA}, Tensor ptr, Tensor score, Tensor prefix, Tensor goal, int hops_left, "
    "int width, int budget, int seed) -> (Tensor, Tensor, Tensor, Tensor)",
    check=unpack(_check),
    reference=unpack(_reference),
    fake=unpack(fake_steps),
)
