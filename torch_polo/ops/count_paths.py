"""Exact path counts for the metapaths of a trie."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect, expect_index
from torch_polo.ops.csr import CSR, expect_hidden
from torch_polo.ops.lookup import present, visible_degrees, visible_edges
from torch_polo.ops.registry import define, unknown_size
from torch_polo.ops.segments import expand_ranges, find_in_ranges, group_rows
from torch_polo.ops.trie import Trie, expect_trie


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


def _reference(
    csr: CSR, childptr: Tensor, label: Tensor, metapath: Tensor, *rest: Any
) -> tuple[Tensor, ...]:
    source, head, candidates, hidden = rest
    hidden = source.new_full((len(source), 3), -1) if hidden is None else present(csr, hidden)
    width = candidates.size(1)
    ascending, column = (part.flatten() for part in candidates.sort(dim=1, stable=True))
    at = find_in_ranges(label, childptr[0].expand_as(head), childptr[1].expand_as(head), head)
    query = (at >= 0).nonzero()[:, 0]
    at, node = at[query], source[query]
    sums = torch.ones(len(query), 2, dtype=torch.float64, device=source.device)
    found = [(query[:0], query[:0], sums[:0])]
    while len(query):
        parent, at = expand_ranges(childptr[at], childptr[at + 1])
        usable = (label[at] >= 0) & (label[at] < csr.num_relations)
        parent, at = parent[usable], at[usable]
        owner, node, weight = step_weights(csr, node[parent], label[at], hidden[query[parent]])
        parent, at = parent[owner], at[owner]
        group, first = group_rows(query[parent], at, node)
        steps = sums[parent] * torch.stack([torch.ones_like(weight), weight], dim=1)
        sums = steps.new_zeros(len(first), 2).index_add(0, group, steps)
        query, at, node = query[parent[first]], at[first], node[first]

        place = find_in_ranges(ascending, query * width, (query + 1) * width, node)
        ends = (place >= 0) & (metapath[at] >= 0)
        found.append((query[ends] * width + column[place[ends]], metapath[at[ends]], sums[ends]))
        onward = node != source[query]
        query, at, node, sums = query[onward], at[onward], node[onward], sums[onward]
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
