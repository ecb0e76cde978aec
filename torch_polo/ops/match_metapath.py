"""Matches paths against a trie of metapaths."""

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect
from torch_polo.ops.registry import define
from torch_polo.ops.segments import find_in_ranges
from torch_polo.ops.trie import Trie, expect_trie


def match_metapath(trie: Trie, head: Tensor, steps: Tensor) -> Tensor:
    """Find the metapath that each path follows.

    Args:
        trie: The metapaths.
        head: ``[n]``, each path's query relation.
        steps: ``[n, length]``, each path's relations. Negative entries, which stand for staying
            put, are skipped wherever they are.

    Returns:
        ``[n]`` rows of the ``body`` that the trie was built from, or -1.

    Example:
        >>> from torch_polo.ops import build_trie
        >>> trie = build_trie(torch.tensor([0]), torch.tensor([[1, 2]]))
        >>> match_metapath(trie, torch.tensor([0, 0]), torch.tensor([[1, -1, 2], [2, 1, -1]]))
        tensor([ 0, -1])
    """
    return _op(*trie, as_index("head", head), as_index("steps", steps))


def _check(childptr: Tensor, label: Tensor, metapath: Tensor, head: Tensor, steps: Tensor) -> None:
    expect_trie(childptr, label, metapath)
    expect("head", head, torch.int64, None)
    expect("steps", steps, torch.int64, len(head), None)


def _reference(
    childptr: Tensor, label: Tensor, metapath: Tensor, head: Tensor, steps: Tensor
) -> Tensor:
    def child(node: Tensor, step: Tensor) -> Tensor:
        found = find_in_ranges(label, childptr[node.clamp(min=0)], childptr[node + 1], step)
        return found.where(node >= 0, -1)

    node = child(torch.zeros_like(head), head)
    for step in steps.unbind(1):
        node = child(node, step).where(step >= 0, node)
    return metapath[node].where(node >= 0, -1)


_op = define(
    "match_metapath(Tensor childptr, Tensor label, Tensor metapath, Tensor head, Tensor steps) "
    "-> Tensor",
    check=_check,
    reference=_reference,
    fake=lambda childptr, label, metapath, head, steps: head.new_empty(head.shape),
)
