"""How often a random walk from each source visits its candidates, whatever the relations."""

from typing import Any

import torch
from torch import Tensor

from torch_polo.ops.checks import expect_index
from torch_polo.ops.csr import CSR, expect_hidden
from torch_polo.ops.lookup import all_edges, present, total_degrees, visible_total_degrees
from torch_polo.ops.registry import define
from torch_polo.ops.segments import blocks, expand_ranges, pick, sum_by_key

_BLOCK = 2**22  # edges and table cells that the PyTorch form holds at once


def spread_mass(
    csr: CSR,
    source: Tensor,
    candidates: Tensor,
    hidden: Tensor,
    steps: int,
    decay: float,
    cutoff: float,
) -> Tensor:
    """``Σ_t decay^t · P(a walk from the source is at the candidate after t steps)``, for t ≥ 1.

    Each step takes one of a node's visible edges, all alike. Where less than ``cutoff`` would
    leave along each edge, that step counts but the walk then ends. So a step reads at most
    ``1 / cutoff`` edges.

    Args:
        csr: The graph. Its edge weights are not read.
        source: ``[n]`` nodes.
        candidates: ``[n, k]`` nodes, padded with -1.
        hidden: ``[n, 3]``, what each query does not see.
        steps: The longest walk.
        decay: The factor for each step, at most 1.
        cutoff: A mass.

    Returns:
        ``[n, k]``, with 0 for padding.
    """
    return _op(csr.tensors(), source, candidates, hidden, steps, decay, cutoff)


def _check(csr: CSR, source: Tensor, candidates: Tensor, hidden: Tensor, *settings: Any) -> None:
    steps, decay, cutoff = settings
    expect_index("source", source, 0, csr.num_nodes, None)
    expect_index("candidates", candidates, -1, csr.num_nodes, len(source), None)
    expect_hidden(csr, hidden, len(source))
    if not (steps >= 1 and 0 < decay <= 1 and cutoff > 0):
        raise ValueError("steps must be positive, and so must the cutoff and a decay of at most 1")


def _reference(csr: CSR, source: Tensor, candidates: Tensor, hidden: Tensor, *rest: Any) -> Tensor:
    cost = total_degrees(csr, candidates.clamp(min=0)).sum(1) + csr.num_nodes
    hidden = present(csr, hidden)
    parts = blocks(cost, _BLOCK)
    return torch.cat([_visits(csr, source[i], candidates[i], hidden[i], *rest) for i in parts])


def _visits(csr: CSR, node: Tensor, candidates: Tensor, hidden: Tensor, *settings: Any) -> Tensor:
    (steps, decay, cutoff), size = settings, csr.num_nodes
    query = torch.arange(len(node), device=node.device)
    mass = torch.ones_like(node, dtype=torch.float32)
    sent = mass.new_zeros(len(node) * size)  # along each edge of a node, over all steps
    for step in range(1, steps + 1):
        share = decay * mass / visible_total_degrees(csr, node, hidden[query]).clamp(min=1)
        sent.index_add_(0, query * size + node, share)
        if step < steps:
            query, node, share = pick((share >= cutoff).nonzero()[:, 0], query, node, share)
            owner, _, edge = all_edges(csr, node, hidden[query])
            key = (query * size).index_select(0, owner) + csr.col.index_select(0, edge)
            key, mass = sum_by_key(key, len(sent), share.index_select(0, owner))
            query, node = key // size, key % size

    query, place = (candidates >= 0).nonzero().unbind(1)
    node, visits = candidates[query, place], sent.new_zeros(len(query))
    # Few candidates have a hidden edge. The rest are read without their segments, which is faster.
    whole = visible_total_degrees(csr, node, hidden[query]) == total_degrees(csr, node)
    plain, touched = whole.nonzero()[:, 0], (~whole).nonzero()[:, 0]
    ranges = (csr.segptr[csr.rowptr[node[plain] + end]] for end in (0, 1))
    listed = expand_ranges(*ranges), all_edges(csr, node[touched], hidden[query[touched]])[::2]
    for own, (owner, edge) in zip((plain, touched), listed):
        key = (query[own] * size).index_select(0, owner).add_(csr.col.index_select(0, edge))
        visits[own] = sent.new_zeros(len(own)).index_add_(0, owner, sent.index_select(0, key))
    return sent.new_zeros(candidates.shape).index_put_((query, place), visits)


_op = define(
    "spread_mass(Tensor[] csr, Tensor source, Tensor candidates, Tensor hidden, int steps, "
    "float decay, float cutoff) -> Tensor",
    check=_check,
    reference=_reference,
    fake=lambda csr, source, node, *_: node.new_empty(node.shape, dtype=torch.float32),
)
