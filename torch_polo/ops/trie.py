"""A trie of metapaths, in which those with a common start share it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.limits import MAX_HOPS
from torch_polo.ops.checks import as_index, expect, expect_index
from torch_polo.ops.segments import group_ptr, group_rows


class Trie(NamedTuple):
    """Metapaths by head relation, then by step. Node 0 is the root. See :func:`build_trie`.

    Example:
        >>> build_trie(torch.tensor([7]), torch.tensor([[1, 2]])).label.tolist()
        [-1, 7, 1, 2]
    """

    childptr: Tensor
    """int64 ``[nodes + 1]``: a node's children are consecutive, with ascending labels."""
    label: Tensor
    """int64 ``[nodes]``: the relation that leads to each node."""
    metapath: Tensor
    """int64 ``[nodes]``: the metapath that ends at each node, or -1."""


def build_trie(head: Tensor, body: Tensor) -> Trie:
    """Index metapaths for :func:`match_metapath` and :func:`count_paths`.

    Args:
        head: ``[m]``, the query relation that each metapath is for.
        body: ``[m, length]`` relations, padded at the end with -1. Of equal metapaths, the
            first is kept.

    Example:
        >>> trie = build_trie(torch.tensor([0, 0]), torch.tensor([[1, 2], [1, -1]]))
        >>> trie.metapath.tolist()
        [-1, -1, 1, 0]
    """
    head, body = as_index("head", head), as_index("body", body)
    expect_index("head", head, 0, 2**31, None)
    expect_index("body", body, -1, 2**31, len(head), None)
    if ((body[:, :-1] < 0) & (body[:, 1:] >= 0)).any():
        raise ValueError("body may hold -1 only at the end of a row")
    at = torch.zeros_like(head)
    parents, labels, size = [head.new_full((1,), -1)], [head.new_full((1,), -1)], 1
    for step in head, *body.unbind(1):
        alive = (step >= 0).nonzero()[:, 0]
        group, first = group_rows(at[alive], step[alive])
        parents.append(at[alive[first]])
        labels.append(step[alive[first]])
        at[alive] = size + group
        size += len(first)
    index = torch.arange(len(head), device=head.device)
    metapath = head.new_full((size,), -1).scatter_reduce(0, at, index, "amin", include_self=False)
    return Trie(group_ptr(torch.cat(parents), size), torch.cat(labels), metapath)


def expect_trie(childptr: Tensor, label: Tensor, metapath: Tensor) -> None:
    """Require a tree, in breadth-first order, that is no deeper than a walk may be long."""
    expect("trie.label", label, torch.int64, None)
    size = len(label)
    expect("trie.metapath", metapath, torch.int64, size)
    expect_index("trie.childptr", childptr, 1, size + 1, size + 1)
    if childptr[0] != 1 or childptr[-1] != size or (childptr.diff() < 0).any():
        raise ValueError(f"trie.childptr must start at 1, never decrease, and end at {size}")
    level_end = 1
    for _ in range(MAX_HOPS + 1):
        level_end = int(childptr[level_end])
    if level_end != size:
        raise ValueError(f"trie must be a tree of metapaths with at most {MAX_HOPS} steps")
