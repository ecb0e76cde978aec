"""Where a random walk from each source stands after two to five steps, whatever the relations."""

import torch
from torch import Tensor

from torch_polo.ops.checks import expect_index
from torch_polo.ops.csr import CSR, expect_hidden
from torch_polo.ops.lookup import all_edges, present, total_degrees, visible_total_degrees
from torch_polo.ops.registry import define
from torch_polo.ops.segments import blocks, expand_ranges, pick, sum_by_key, to_ptr, weighted_rows

STEPS = 2, 3, 4, 5  # the kernel holds them in one vector
_BLOCK = 2**22  # edges and table cells that the PyTorch form holds at once


def spread_mass(
    csr: CSR, source: Tensor, candidates: Tensor, hidden: Tensor, cutoff: float
) -> Tensor:
    """``P(a walk from the source is at the candidate after t steps)``, for each t of ``STEPS``.

    Each step takes one of a node's visible edges, all alike. Where less than ``cutoff`` would
    leave along each edge, that step counts but the walk then ends. So a step reads at most
    ``1 / cutoff`` edges.

    Args:
        csr: The graph. Its edge weights are not read.
        source: ``[n]`` nodes.
        candidates: ``[n, k]`` nodes, padded with -1.
        hidden: ``[n, 3]``, what each query does not see.
        cutoff: A mass.

    Returns:
        ``[n, k, 4]``, with 0 for padding.
    """
    return _op(csr.tensors(), source, candidates, hidden, cutoff)


def _check(csr: CSR, source: Tensor, candidates: Tensor, hidden: Tensor, cutoff: float) -> None:
    expect_index("source", source, 0, csr.num_nodes, None)
    expect_index("candidates", candidates, -1, csr.num_nodes, len(source), None)
    expect_hidden(csr, hidden, len(source))
    if not cutoff > 0:
        raise ValueError("the cutoff must be positive")


def _reference(csr: CSR, source: Tensor, node: Tensor, hidden: Tensor, cutoff: float) -> Tensor:
    cost = total_degrees(csr, node.clamp(min=0)).sum(1) + csr.num_nodes
    hidden = present(csr, hidden)
    parts = blocks(cost, _BLOCK)
    return torch.cat([_visits(csr, source[i], node[i], hidden[i], cutoff) for i in parts])


def _visits(csr: CSR, node: Tensor, candidates: Tensor, hidden: Tensor, cutoff: float) -> Tensor:
    size, query = csr.num_nodes, torch.arange(len(node), device=node.device)
    mass = torch.ones_like(node, dtype=torch.float32)
    sent = mass.new_zeros(len(node) * size, len(STEPS))  # along each edge of a node
    for step in range(1, STEPS[-1] + 1):
        share = mass / visible_total_degrees(csr, node, hidden[query]).clamp(min=1)
        if step in STEPS:
            sent[query * size + node, STEPS.index(step)] = share
        if step < STEPS[-1]:
            query, node, share = pick((share >= cutoff).nonzero()[:, 0], query, node, share)
            owner, _, edge = all_edges(csr, node, hidden[query])
            key = (query * size).index_select(0, owner) + csr.col.index_select(0, edge)
            key, mass = sum_by_key(key, len(sent), share.index_select(0, owner))
            query, node = key // size, key % size

    query, place = (candidates >= 0).nonzero().unbind(1)
    node, visits = candidates[query, place], sent.new_zeros(len(query), len(STEPS))
    # Few candidates have a hidden edge. The rest are read without their segments, which is faster.
    whole = visible_total_degrees(csr, node, hidden[query]) == total_degrees(csr, node)
    plain, touched = whole.nonzero()[:, 0], (~whole).nonzero()[:, 0]
    ranges = (csr.segptr[csr.rowptr[node[plain] + end]] for end in (0, 1))
    listed = expand_ranges(*ranges), all_edges(csr, node[touched], hidden[query[touched]])[::2]
    for own, (owner, edge) in zip((plain, touched), listed):
        key = (query[own] * size).index_select(0, owner).add_(csr.col.index_select(0, edge))
        ptr = to_ptr(owner.bincount(minlength=len(own)))
        visits[own] = weighted_rows(sent, ptr, key, sent.new_ones(len(key)))
    return sent.new_zeros(*candidates.shape, len(STEPS)).index_put_((query, place), visits)


_op = define(
    "spread_mass(Tensor[] csr, Tensor source, Tensor candidates, Tensor hidden, float cutoff) "
    "-> Tensor",
    check=_check,
    reference=_reference,
    fake=lambda csr, source, node, *_: node.new_empty(*node.shape, len(STEPS), dtype=torch.float32),
)
