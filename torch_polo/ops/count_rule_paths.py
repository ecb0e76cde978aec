"""Counts the paths of rules' bodies, and those among them for which the head holds."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect_index
from torch_polo.ops.csr import CSR
from torch_polo.ops.lookup import degrees, find_edges, neighbours
from torch_polo.ops.random import draw_seed, mix, uniform
from torch_polo.ops.registry import define

_CELLS = 2**24  # the size of the PyTorch form's dense blocks


class RulePaths(NamedTuple):
    """float64 ``[num_rules]`` weights of paths. See :func:`count_rule_paths`."""

    total: Tensor
    """All the paths of the body."""
    linked: Tensor
    """Those whose ends the head links."""
    independent: Tensor
    """Those among ``linked`` that do not walk that head edge."""


def count_rule_paths(
    csr: CSR,
    head: Tensor,
    body: Tensor,
    *,
    samples: int | None = None,
    walks: bool = False,
    separate: bool = True,
    generator: torch.Generator | None = None,
) -> RulePaths:
    """Count each rule's body paths, and those that the head confirms. Paths may revisit nodes.

    Args:
        csr: The graph.
        head: ``[num_rules]`` relations.
        body: ``[num_rules, length]`` metapaths, padded with -1.
        samples: How many paths to draw for an unbiased estimate of ``linked`` and ``independent``.
            None counts exactly. ``total`` is always exact.
        walks: Weigh a path by the chance that a random walk along the body takes it, instead of 1.
        separate: Whether to work out ``independent``, which for an exact count can take a search
            for every head edge. Without it, that field repeats ``linked``.
        generator: The source of the samples' seed.

    Example:
        >>> from torch_polo.ops import build_csr
        >>> edges = torch.tensor([[0, 0, 0], [1, 2, 1]])
        >>> csr = build_csr(edges, torch.tensor([0, 0, 1]), 3, torch.tensor([2, 3, 0, 1]))
        >>> counts = count_rule_paths(csr, torch.tensor([1]), torch.tensor([[0]]))
        >>> counts.total.item(), counts.linked.item()
        (2.0, 1.0)
    """
    if samples is not None and samples < 1:
        raise ValueError(f"samples must be at least 1, or None for an exact count, not {samples}")
    seed = draw_seed(generator) if samples else 0
    head, body = as_index("head", head), as_index("body", body)
    return RulePaths(*_op(csr.tensors(), head, body, walks, separate, samples or 0, seed))


def expect_bodies(csr: CSR, body: Tensor, count: int) -> None:
    """Require ``[count, length]`` metapaths that are padded at the end only."""
    expect_index("body", body, -1, csr.num_relations, count, None)
    if ((body[:, :-1] < 0) & (body[:, 1:] >= 0)).any():
        raise ValueError("body must have its padding of -1 after the last relation")


def _check(
    csr: CSR, head: Tensor, body: Tensor, walks: bool, separate: bool, samples: int, seed: int
) -> None:
    expect_index("head", head, 0, csr.num_relations, None)
    expect_bodies(csr, body, len(head))
    if not (body >= 0).any(1).all():
        raise ValueError("body holds an empty metapath")
    if samples < 0:
        raise ValueError(f"samples must not be negative, but is {samples}")


class _Edges(NamedTuple):
    """One relation's edges in CSR order, with the weight of each step."""

    relation: int
    source: Tensor
    target: Tensor
    weight: Tensor


def _edges(csr: CSR, relation: int, walks: bool) -> _Edges:
    nodes = torch.arange(csr.num_nodes, device=csr.col.device)
    source, target = neighbours(csr, nodes, torch.full_like(nodes, relation))
    degree = degrees(csr, source, torch.full_like(source, relation)).double()
    return _Edges(relation, source, target, 1 / degree if walks else torch.ones_like(degree))


def _reference(
    csr: CSR, head: Tensor, body: Tensor, walks: bool, separate: bool, samples: int, seed: int
) -> tuple[Tensor, Tensor, Tensor]:
    used = torch.cat([head, body[body >= 0]]).unique().tolist()
    edges = {relation: _edges(csr, relation, walks) for relation in used}
    counts = torch.zeros(3, len(head), dtype=torch.float64, device=head.device)
    for m, (h, row) in enumerate(zip(head.tolist(), body.tolist())):
        steps = [edges[relation] for relation in row if relation >= 0]
        remaining = [counts.new_ones(csr.num_nodes)]
        for step in reversed(steps):
            onward = step.weight * remaining[0][step.target]
            remaining.insert(0, torch.zeros_like(remaining[0]).index_add(0, step.source, onward))
        counts[0, m] = remaining[0].sum()
        if samples:
            counts[1:, m] = _sample(csr, edges[h], steps, remaining, samples, seed)
        else:
            counts[1, m] = _count(csr, edges[h], steps, avoid=False)
            counts[2, m] = _count(csr, edges[h], steps, avoid=True) if separate else 0
    return counts[0].clone(), counts[1].clone(), counts[2 if separate else 1].clone()


def _walks_head_edge(
    csr: CSR, head: int, step: int, start: Tensor, end: Tensor, source: Tensor, target: Tensor
) -> Tensor:
    forward = (start == source) & (end == target) & (step == head)
    return forward | ((start == target) & (end == source) & (step == csr.inverse[head]))


def _count(csr: CSR, head: _Edges, steps: list[_Edges], avoid: bool) -> Tensor:
    """Spread one column of weights for each head edge."""
    total = head.weight.new_zeros(())
    block = max(1, _CELLS // max(1, csr.num_nodes, *(len(step.source) for step in steps)))
    for source, target in zip(head.source.split(block), head.target.split(block)):
        column = torch.arange(len(source), device=source.device)
        weights = total.new_zeros(csr.num_nodes, len(source))
        weights[source, column] = 1
        for step in steps:
            live = weights.any(1)[step.source]
            start, end = step.source[live], step.target[live]
            moved = weights[start] * step.weight[live, None]
            if avoid:
                ends = start[:, None], end[:, None], source, target
                moved *= ~_walks_head_edge(csr, head.relation, step.relation, *ends)
            weights = torch.zeros_like(weights).index_add(0, end, moved)
        total += weights[target, column].sum()
    return total


def _sample(
    csr: CSR, head: _Edges, steps: list[_Edges], remaining: list[Tensor], samples: int, seed: int
) -> Tensor:
    sources = head.source.unique()
    running = remaining[0][sources].cumsum(0)
    if not len(running) or running[-1] == 0:
        return running.new_zeros(2)
    key = sources.new_tensor(seed)
    for relation in (head.relation, *(step.relation for step in steps)):
        key = mix(key, sources.new_tensor(relation))
    index = torch.arange(samples, device=sources.device)
    key = mix(key, index)
    path = [sources[torch.searchsorted(running, (index + uniform(key)) / samples * running[-1])]]
    for hop, step in enumerate(steps):
        # Each node's weights are scaled to sum to 1, which keeps one long running sum precise.
        share = (step.weight * remaining[hop + 1][step.target]) / remaining[hop][step.source]
        sums = torch.cat([running.new_zeros(1), share.nan_to_num(0).cumsum(0)])
        first = torch.searchsorted(step.source, path[-1])
        stop = torch.searchsorted(step.source, path[-1], right=True)
        u = uniform(mix(key, sources.new_tensor(hop)))
        edge = torch.searchsorted(sums, torch.lerp(sums[first], sums[stop], u)) - 1
        path.append(step.target[edge.clamp(first, stop - 1)])
    linked = find_edges(csr, path[0], sources.new_tensor(head.relation), path[-1]) >= 0
    independent = linked.clone()
    for step, start, end in zip(steps, path, path[1:]):
        ends = start, end, path[0], path[-1]
        independent &= ~_walks_head_edge(csr, head.relation, step.relation, *ends)
    return torch.stack([linked, independent]).double().mean(1) * running[-1]


_op = define(
    "count_rule_paths(Tensor[] csr, Tensor head, Tensor body, bool walks, bool separate, "
    "int samples, int seed) -> (Tensor, Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=lambda csr, head, *_: tuple(
        head.new_empty(head.shape, dtype=torch.float64) for _ in range(3)
    ),
)
