"""Counts the paths of rules' bodies, and those among them for which the head holds."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect_index
from torch_polo.ops.csr import CSR
from torch_polo.ops.lookup import find_edges, neighbours
from torch_polo.ops.random import draw_seed, mix, uniform
from torch_polo.ops.registry import define
from torch_polo.ops.segments import blocks, expand_ranges, pick, sum_by_key, to_ptr

_BLOCK = 2**20  # steps that the PyTorch form takes at once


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
    """One relation's edges in CSR order."""

    relation: int
    ptr: Tensor  # each node's edges
    source: Tensor
    target: Tensor
    weight: Tensor  # of a step from each node


def _edges(csr: CSR, relation: int, walks: bool) -> _Edges:
    nodes = torch.arange(csr.num_nodes, device=csr.col.device)
    source, target = neighbours(csr, nodes, torch.full_like(nodes, relation))
    degree = source.bincount(minlength=csr.num_nodes)
    weight = 1 / degree.clamp(1, None if walks else 1).double()
    return _Edges(relation, to_ptr(degree), source, target, weight)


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
            onward = torch.zeros_like(step.weight).index_add_(
                0, step.source, remaining[0][step.target]
            )
            remaining.insert(0, step.weight * onward)
        counts[0, m] = remaining[0].sum()
        if samples:
            counts[1:, m] = _sample(csr, edges[h], steps, remaining, samples, seed)
        else:
            counts[1:, m] = _count(csr, edges[h], steps, avoid=False)
            if separate and {h, int(csr.inverse[h])} & set(row):
                counts[2, m] = _count(csr, edges[h], steps, avoid=True)
    return counts[0].clone(), counts[1].clone(), counts[2 if separate else 1].clone()


def _walks_head_edge(
    csr: CSR, head: int, step: int, start: Tensor, end: Tensor, source: Tensor, target: Tensor
) -> Tensor:
    forward = (start == source) & (end == target) & (step == head)
    return forward | ((start == target) & (end == source) & (step == csr.inverse[head]))


def _count(csr: CSR, head: _Edges, steps: list[_Edges], avoid: bool) -> Tensor:
    """Spread weights from each source of the head; or from each head edge, to ``avoid`` it."""
    size, total = csr.num_nodes, head.weight.new_zeros(())

    def spread(edge: Tensor, node: Tensor, weight: Tensor, hop: int) -> None:
        """Paths that stand at ``node``, and began at the source of a head ``edge``."""
        step, is_last = steps[hop], hop == len(steps) - 1
        start, stop, weight = step.ptr[node], step.ptr[node + 1], weight * step.weight[node]
        after = edge + 1 if avoid else head.ptr[head.source[edge] + 1]
        # The last step may try the head's targets, in place of the node's neighbours.
        to_targets = is_last and (avoid or bool((after - edge).sum() < (stop - start).sum()))
        first, last = (edge, after.where(start < stop, edge)) if to_targets else (start, stop)
        for block in blocks(last - first, _BLOCK):
            path, place = expand_ranges(first[block], last[block])
            origin, at, moved = pick(path + block.start, edge, node, weight)
            end = (head if to_targets else step).target.index_select(0, place)
            if avoid:
                ends = at, end, head.source[origin], head.target[origin]
                moved *= ~_walks_head_edge(csr, head.relation, step.relation, *ends)
            if is_last:
                tail, tested = (at, step) if to_targets else (head.source[origin], head)
                linked = find_edges(csr, tail, tail.new_tensor(tested.relation), end) >= 0
                total.add_((moved * linked).sum())
            else:
                key, moved = sum_by_key(origin * size + end, len(head.source) * size, moved)
                spread(key // size, key % size, moved, hop + 1)

    edge = torch.arange(len(head.source), device=total.device)
    edge = edge if avoid else edge[head.ptr[head.source] == edge]
    spread(edge, head.source[edge], total.new_ones(len(edge)), 0)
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
        share = remaining[hop + 1][step.target] * (step.weight / remaining[hop])[step.source]
        sums = torch.cat([running.new_zeros(1), share.nan_to_num(0).cumsum(0)])
        first, stop = step.ptr[path[-1]], step.ptr[path[-1] + 1]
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
