"""Turns the nodes that were proposed for each query into its list of candidates."""

import torch
from torch import Tensor

from torch_polo.ops.checks import expect, expect_index
from torch_polo.ops.csr import CSR, expect_hidden
from torch_polo.ops.find_in_rows import find_in_rows
from torch_polo.ops.lookup import find_edges, is_hidden
from torch_polo.ops.registry import define


def sift_candidates(
    csr: CSR, node: Tensor, bounds: Tensor, known: Tensor, hidden: Tensor
) -> Tensor:
    """Keep each node of a row once, in order, if it may answer. The rest of the row becomes -1.

    Args:
        csr: The graph.
        node: ``[n, k]``, padded with -1.
        bounds: ``[n, 3]``: the range of nodes that may answer, and one that may not, or -1.
        known: ``[n, 2]``: a source and a relation whose neighbours are dropped too, or -1.
        hidden: ``[n, 3]``: edges that do not count among those.
    """
    return _op(csr.tensors(), node, bounds, known, hidden)


def _check(csr: CSR, node: Tensor, bounds: Tensor, known: Tensor, hidden: Tensor) -> None:
    expect_index("node", node, -1, csr.num_nodes, None, None)
    expect("bounds", bounds, torch.int64, len(node), 3)
    expect("known", known, torch.int64, len(node), 2)
    expect_index("known", known[:, 0], -1, csr.num_nodes, None)
    expect_index("known", known[:, 1], -1, csr.num_relations, None)
    expect_hidden(csr, hidden, len(node))


def _reference(csr: CSR, node: Tensor, bounds: Tensor, known: Tensor, hidden: Tensor) -> Tensor:
    (low, high, barred), edges = bounds.split(1, 1), (*known.split(1, 1), node)
    kept = find_in_rows(node, node, csr.num_nodes) == torch.arange(node.size(1), device=node.device)
    kept &= (low.clamp(min=0) <= node) & (node < high) & (node != barred)
    kept &= (find_edges(csr, *edges) < 0) | is_hidden(csr, hidden[:, None], *edges)
    place = kept.cumsum(1).mul_(kept)  # from 1; the rest go to column 0
    result = node.new_full((len(node), 1 + node.size(1)), -1)
    return result.scatter_(1, place, node)[:, 1:].clone(memory_format=torch.contiguous_format)


_op = define(
    "sift_candidates(Tensor[] csr, Tensor node, Tensor bounds, Tensor known, Tensor hidden) "
    "-> Tensor",
    check=_check,
    reference=_reference,
    fake=lambda csr, node, *_: node.new_empty(node.shape),
)
