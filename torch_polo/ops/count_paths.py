"""Exact path counts for the metapaths of a trie."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect, expect_index
from torch_polo.ops.csr import CSR, expect_hidden
from torch_polo.ops.lookup import degrees, visible_degrees, visible_edges
from torch_polo.ops.registry import define, unknown_size
from torch_polo.ops.segments import blocks, expand_ranges, find_in_ranges, group_ptr, group_rows
from torch_polo.ops.trie import Trie, expect_trie

_BLOCK = 2**20  # steps that the PyTorch form takes at once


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


class _Frontier(NamedTuple):
    """Paths so far, summed by query, node of the trie and node of the graph."""

    query: Tensor
    at: Tensor  # in the trie
    node: Tensor
    sums: Tensor  # [n, 2]: the number of paths, and their damped count

    def take(self, index: Tensor) -> "_Frontier":
        return _Frontier(*(field[index] for field in self))


def _extend(
    csr: CSR, trie: Trie, paths: _Frontier, hidden: Tensor, candidates: Tensor
) -> Iterator[_Frontier]:
    """Take every next step of the trie, in blocks of bounded size that share no sum."""
    # A run holds the paths of one query at one node of the trie, and a task is a run with a child.
    run, first = group_rows(paths.query, paths.at)
    ptr = group_ptr(run, len(first))
    run, child = expand_ranges(trie.childptr[paths.at[first]], trie.childptr[paths.at[first] + 1])
    usable = (trie.label[child] >= 0) & (trie.label[child] < csr.num_relations)
    is_leaf = trie.childptr[child] == trie.childptr[child + 1]
    # A last step matters only if it reaches a candidate.
    for chosen, allowed in (usable & is_leaf, candidates), (usable & ~is_leaf, None):
        start, stop, children = ptr[run[chosen]], ptr[run[chosen] + 1], child[chosen]
        for tasks in blocks(stop - start, _BLOCK):
            task, row = expand_ranges(start[tasks], stop[tasks])
            waiting = paths.take(row)._replace(at=children[tasks][task])
            edges = degrees(csr, waiting.node, trie.label[waiting.at])
            cost = torch.zeros_like(start[tasks]).index_add_(0, task, edges)
            for block in blocks(cost, _BLOCK):
                own = (block.start <= task) & (task < block.stop) & (edges > 0)
                yield _step(csr, trie, waiting.take(own), hidden, allowed)


def _step(
    csr: CSR, trie: Trie, paths: _Frontier, hidden: Tensor, allowed: Tensor | None
) -> _Frontier:
    """Step over the relation that labels ``paths.at``. The result is sorted."""
    relation, unseen = trie.label[paths.at], hidden[paths.query]
    owner, node, weight = step_weights(csr, paths.node, relation, unseen, allowed)
    query, at, _, sums = paths.take(owner)
    group, first = group_rows(query, at, node)
    sums = sums * torch.stack([torch.ones_like(weight), weight], dim=1)
    sums = sums.new_zeros(len(first), 2).index_add(0, group, sums)
    return _Frontier(query[first], at[first], node[first], sums)


def _reference(
    csr: CSR, childptr: Tensor, label: Tensor, metapath: Tensor, *rest: Any
) -> tuple[Tensor, ...]:
    source, head, candidates, hidden = rest
    hidden = source.new_full((len(source), 3), -1) if hidden is None else hidden
    trie, width, listed = Trie(childptr, label, metapath), candidates.size(1), candidates.unique()
    ascending, column = (part.flatten() for part in candidates.sort(dim=1, stable=True))
    root = find_in_ranges(label, childptr[0].expand_as(head), childptr[1].expand_as(head), head)
    ones = torch.ones(len(source), 2, dtype=torch.float64, device=source.device)
    found = [(source[:0], source[:0], ones[:0])]

    def visit(frontier: _Frontier) -> None:
        for paths in _extend(csr, trie, frontier, hidden, listed) if len(frontier.node) else ():
            query, at, node, sums = paths
            place = find_in_ranges(ascending, query * width, (query + 1) * width, node)
            ends = (place >= 0) & (metapath[at] >= 0)
            found.append(
                (query[ends] * width + column[place[ends]], metapath[at[ends]], sums[ends])
            )
            visit(paths.take((node != source[query]) & (childptr[at] < childptr[at + 1])))

    visit(
        _Frontier(torch.arange(len(source), device=source.device), root, source, ones).take(
            root >= 0
        )
    )
    slot, which, sums = map(torch.cat, zip(*found))
    order = slot.argsort(stable=True)
    return slot[order], which[order], sums[order, 0], sums[order, 1].float()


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
