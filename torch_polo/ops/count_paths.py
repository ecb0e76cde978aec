"""Exact path counts for the metapaths of a trie."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect, expect_index
from torch_polo.ops.csr import CSR, expect_hidden, per_graph
from torch_polo.ops.lookup import (
    back_segments,
    blocked,
    degrees,
    find_segments,
    is_open,
    visible_degrees,
    visible_edges,
)
from torch_polo.ops.registry import define, unknown_size
from torch_polo.ops.segments import (
    blocks,
    drop_repeats,
    expand_ranges,
    find_in_ranges,
    find_keys,
    pick,
    sum_by_key,
    to_ptr,
)
from torch_polo.ops.trie import Trie, expect_trie

_BLOCK = 2**19  # steps that the PyTorch form takes at once


class PathCounts(NamedTuple):
    """The counts that are not zero, grouped by query."""

    slot: Tensor
    metapath: Tensor
    paths: Tensor
    damped: Tensor


def count_paths(
    csr: CSR,
    trie: Trie,
    source: Tensor,
    head: Tensor,
    candidates: Tensor,
    hidden: Tensor | None = None,
) -> PathCounts:
    """Count the paths of each metapath from each source to its candidates.

    A path never passes through its source again, though it may end there; other nodes may repeat.
    In the damped count, each edge weighs ``weight * (deg_start * deg_end) ** -0.5``, with degrees
    taken within the edge's relation.

    Args:
        csr: The graph.
        trie: The metapaths.
        source: ``[queries]`` nodes.
        head: ``[queries]``, the relation whose metapaths are counted.
        candidates: ``[queries, k]`` nodes, padded with -1. Of repeats, the first counts.
        hidden: ``[queries, 3]``, an edge to leave out of each query's paths and degrees. The
            target ``ALL`` stands for every neighbour.

    Returns:
        For each count that is not zero: its ``slot`` in the flattened ``candidates``, its
        ``metapath``, the number of ``paths`` (float64) and the ``damped`` count.

    Example:
        >>> from torch_polo.ops import build_csr, build_trie
        >>> edges, zero = torch.tensor([[0, 0, 1, 2], [1, 2, 3, 3]]), torch.tensor([0])
        >>> csr = build_csr(edges, torch.tensor([0, 0, 0, 0]), 4, torch.tensor([1, 0]))
        >>> trie = build_trie(zero, torch.tensor([[0, 0]]))
        >>> count_paths(csr, trie, zero, zero, candidates=torch.tensor([[3]])).paths.tolist()
        [2.0]
    """
    ids = map(as_index, ("source", "head", "candidates"), (source, head, candidates))
    hidden = None if hidden is None else as_index("hidden", hidden)
    return PathCounts(*_op(csr.tensors(), *trie, *ids, hidden))


def step_weights(
    csr: CSR, node: Tensor, relation: Tensor, hidden: Tensor, allowed: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """List the visible steps of each (node, relation), as (index, neighbour, damped weight)."""
    owner, edge = visible_edges(csr, node, relation, hidden)
    if allowed is not None:
        kept = torch.isin(csr.col[edge].long(), allowed)
        owner, edge = owner[kept], edge[kept]
    neighbour = csr.col[edge].long()
    out = visible_degrees(csr, node, relation, hidden)[owner]
    back = visible_degrees(csr, neighbour, csr.inverse[relation[owner]], hidden[owner])
    if (back < 1).any():
        raise ValueError("csr lacks an edge's inverse; use build_csr")
    weight = (out * back).double().rsqrt()
    return owner, neighbour, weight if csr.weight is None else weight * csr.weight[edge]


def _check(csr: CSR, childptr: Tensor, label: Tensor, metapath: Tensor, *rest: Any) -> None:
    source, head, candidates, hidden = rest
    expect_trie(childptr, label, metapath)
    expect_index("source", source, 0, csr.num_nodes, None)
    expect("head", head, torch.int64, len(source))
    expect_index("candidates", candidates, -1, csr.num_nodes, len(source), None)
    expect_hidden(csr, hidden, len(source))


@per_graph
def _damping(csr: CSR) -> Tensor:
    """Each edge's weight in the damped count, if nothing is hidden."""
    length = csr.segptr.diff()
    weight = (length.repeat_interleave(length) * length[back_segments(csr)]).double().rsqrt()
    return weight if csr.weight is None else weight * csr.weight


class _Steps(NamedTuple):
    """The graph's edges into some nodes."""

    ends: Tensor  # those nodes, ascending
    ptr: Tensor  # each segment's edges, after an empty range for segment -1
    end: Tensor  # each edge's place in `ends`
    damping: Tensor


def _steps_into(csr: CSR, ends: Tensor) -> _Steps:
    is_end = csr.col.new_zeros(csr.num_nodes, dtype=torch.bool).index_fill_(0, ends, True)
    edge = is_end.index_select(0, csr.col).nonzero()[:, 0]
    ptr = torch.searchsorted(edge, torch.cat([edge.new_zeros(1), csr.segptr]))
    end = find_keys(ends, csr.col[edge].long(), csr.num_nodes)
    return _Steps(ends, ptr, end, _damping(csr)[edge])


class _Paths(NamedTuple):
    """Paths summed by run and end. A run holds the paths of one query at one node of the trie."""

    query: Tensor  # of each run
    at: Tensor  # each run's node of the trie
    run: Tensor  # of each sum, ascending
    node: Tensor
    number: Tensor
    damped: Tensor

    def take(self, index: Tensor) -> "_Paths":
        return _Paths(self.query, self.at, *pick(index, *self[2:]))


def _undamp(csr: CSR, paths: _Paths, relation: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
    """Make up for the edges that the ends hide under their run's relation, in place.

    Returns the sums that hide any, and what :func:`blocked` says of them.
    """
    unseen = hidden[paths.query]
    step = unseen[:, 1]
    touches = (step >= 0) & ((relation == step) | (relation == csr.inverse[step]))
    row = touches.index_select(0, paths.run).nonzero()[:, 0]
    run, node = pick(row, paths.run, paths.node)
    barred = blocked(csr, unseen[run], node, relation[run])
    row, run, node, barred = pick((barred != -1).nonzero()[:, 0], row, run, node, barred)
    if len(row):
        left = visible_degrees(csr, node, relation[run], unseen[run]).clamp(min=1)
        paths.damped[row] *= (degrees(csr, node, relation[run]).double() / left).sqrt()
    return row, barred


def _extend(
    csr: CSR, trie: Trie, paths: _Paths, hidden: Tensor, steps: _Steps, leaves: bool
) -> Iterator[_Paths]:
    """Step to the children that are leaves, or to the others, in blocks that share no run."""
    ptr = to_ptr(paths.run.bincount(minlength=len(paths.at)))
    parent, child = expand_ranges(trie.childptr[paths.at], trie.childptr[paths.at + 1])
    usable = (trie.label[child] >= 0) & (trie.label[child] < csr.num_relations)
    usable &= (trie.childptr[child] == trie.childptr[child + 1]) == leaves
    usable &= ptr[parent] < ptr[parent + 1]
    parent, child = parent[usable], child[usable]
    for runs in blocks(ptr.diff()[parent], _BLOCK) if len(child) else ():
        query, at, relation = paths.query[parent[runs]], child[runs], trie.label[child[runs]]
        run, row = expand_ranges(ptr[parent[runs]], ptr[parent[runs] + 1])
        segment = find_segments(csr, *pick(row, paths.node), *pick(run, relation))
        start, stop = steps.ptr.index_select(0, segment + 1), steps.ptr.index_select(0, segment + 2)
        run, row, start, stop = pick((start < stop).nonzero()[:, 0], run, row, start, stop)
        sums, rows = pick(row, *paths[3:]), to_ptr(run.bincount())
        for block in blocks(to_ptr(stop - start)[rows].diff(), _BLOCK):
            own = slice(int(rows[block.start]), int(rows[block.stop]))
            part = _Paths(query[block], at[block], run[own] - block.start, *(s[own] for s in sums))
            yield _step(csr, part, relation[block], hidden, steps, start[own], stop[own])


def _step(
    csr: CSR, paths: _Paths, relation: Tensor, hidden: Tensor, steps: _Steps, *ranges: Tensor
) -> _Paths:
    """Move each sum over its range of ``steps``, which are of its run's relation."""
    size = max(len(steps.ends), 1)
    hiding, barred = _undamp(csr, paths, relation, hidden)
    row, edge = expand_ranges(*ranges)
    key, count, damped = pick(row, paths.run * size, paths.number, paths.damped)
    end, damping = pick(edge, steps.end, steps.damping)
    ptr = to_ptr(ranges[1] - ranges[0])
    owner, place = expand_ranges(ptr[hiding], ptr[hiding + 1])
    closed = place[~is_open(steps.ends[end[place]], barred[owner])]
    count[closed] = damping[closed] = 0
    key, count, damped = sum_by_key(key.add_(end), len(relation) * size, count, damped * damping)
    run = key // size
    node = steps.ends.index_select(0, key - run * size)
    paths = _Paths(paths.query, paths.at, run, node, count, damped)
    _undamp(csr, paths, csr.inverse[relation], hidden)
    return paths


def _walk(
    csr: CSR, trie: Trie, paths: _Paths, source: Tensor, hidden: Tensor, inner: _Steps, last: _Steps
) -> Iterator[_Paths]:
    """All that ``paths`` lead to in the trie, depth first."""
    yield from _extend(csr, trie, paths, hidden, last, leaves=True)
    for onward in _extend(csr, trie, paths, hidden, inner, leaves=False):
        yield onward
        away = onward.node != source[onward.query].index_select(0, onward.run)
        onward = onward.take((away & (onward.number > 0)).nonzero()[:, 0])
        yield from _walk(csr, trie, onward, source, hidden, inner, last)


def _reference(
    csr: CSR, childptr: Tensor, label: Tensor, metapath: Tensor, *rest: Any
) -> tuple[Tensor, ...]:
    source, head, candidates, hidden = rest
    hidden = source.new_full((len(source), 3), -1) if hidden is None else hidden
    trie, size = Trie(childptr, label, metapath), csr.num_nodes
    query, column = (drop_repeats(candidates) >= 0).nonzero().unbind(1)
    wanted, order = (query * size + candidates[query, column]).sort()
    slots = (query * candidates.size(1) + column)[order]
    nodes = torch.arange(size, device=source.device)
    inner = _Steps(nodes, torch.cat([nodes.new_zeros(1), csr.segptr]), csr.col, _damping(csr))
    last = _steps_into(csr, (wanted % size).unique())  # a last step must reach a candidate
    root = find_in_ranges(label, childptr[0].expand_as(head), childptr[1].expand_as(head), head)
    query = (root >= 0).nonzero()[:, 0]
    run = torch.arange(len(query), device=query.device)
    ones = torch.ones_like(query, dtype=torch.float64)
    found = [(query[:0], query[:0], ones[:0], ones[:0].float())]
    start = _Paths(query, root[query], run, source[query], ones, ones)
    for paths in _walk(csr, trie, start, source, hidden, inner, last):
        first, which = pick(paths.run, paths.query * size, metapath[paths.at])
        place = find_keys(wanted, first + paths.node, len(source) * size)
        kept = ((place >= 0) & (which >= 0) & (paths.number > 0)).nonzero()[:, 0]
        place, which, count, damped = pick(kept, place, which, paths.number, paths.damped)
        found.append((slots.index_select(0, place), which, count, damped.float()))
    columns = list(map(torch.cat, zip(*found)))
    return tuple(pick(columns[0].argsort(stable=True), *columns))


def _fake(csr: CSR, *_: Any) -> tuple[Tensor, ...]:
    size, new = unknown_size(), csr.rowptr.new_empty
    return new(size), new(size), new(size, dtype=torch.float64), new(size, dtype=torch.float32)


_op = define(
    "count_paths(Tensor[] csr, Tensor childptr, Tensor label, Tensor metapath, Tensor source, "
    "Tensor head, Tensor candidates, Tensor? hidden) -> (Tensor, Tensor, Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=_fake,
)
