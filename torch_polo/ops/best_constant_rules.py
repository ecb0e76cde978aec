"""Mines the best one-step rules with constants for given pairs, straight from the graph."""

from typing import Any

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect_index
from torch_polo.ops.csr import CSR, expect_hidden
from torch_polo.ops.lookup import (
    all_edges,
    blocked,
    find_edges,
    is_open,
    present,
    visible_degrees,
    visible_edges,
)
from torch_polo.ops.registry import define
from torch_polo.ops.segments import rank_in_group, top_in_group

# The PyTorch form lists about this many paths at a time.
_PATHS = 2**22


def best_constant_rules(
    csr: CSR,
    source: Tensor,
    relation: Tensor,
    candidates: Tensor,
    hidden: Tensor | None,
    top: int,
    smoothing: float,
) -> tuple[Tensor, Tensor]:
    """Find the most confident rules with constants that predict each candidate.

    For the query ``r(s, ?)`` and the candidate ``c``, side 0 holds rules ``r(X, c) <= b(X, d)``
    for edges ``b(s, d)``, and side 1 rules ``r(s, Y) <= b(Y, d)`` for edges ``b(c, d)``. A
    confidence is ``support / (body count + smoothing)``, counted without the pair itself.

    Args:
        csr: The graph.
        source: ``[queries]`` nodes.
        relation: ``[queries]`` relations.
        candidates: ``[queries, k]`` nodes, padded with -1.
        hidden: ``[queries, 3]``, an edge that each query does not see. Its target may be ``ALL``.
        top: How many rules to keep on each side.
        smoothing: Added to body counts, so that rare bodies count for less.

    Returns:
        Confidences, best first, and the edge that is each rule's body; both
        ``[queries, k, 2, top]``, padded with 0 and -1.
    """
    ids = map(as_index, ("source", "relation", "candidates"), (source, relation, candidates))
    hidden = None if hidden is None else as_index("hidden", hidden)
    return _op(csr.tensors(), *ids, hidden, top, smoothing)


def _check(csr: CSR, source: Tensor, relation: Tensor, candidates: Tensor, *rest: Any) -> None:
    hidden, top, smoothing = rest
    expect_index("source", source, 0, csr.num_nodes, None)
    expect_index("relation", relation, 0, csr.num_relations, len(source))
    expect_index("candidates", candidates, -1, csr.num_nodes, len(source), None)
    expect_hidden(csr, hidden, len(source))
    if not 1 <= top <= 64 or not smoothing >= 0:
        raise ValueError("top must be from 1 to 64, and smoothing not negative")


def _one_side(
    csr: CSR, node: Tensor, head: Tensor, other: Tensor, hidden: Tensor, smoothing: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Score ``head(X, other) <= b(X, d)`` for each edge ``b(node, d)``: (pair, edge, score)."""
    pair, body, edge = all_edges(csr, node, hidden)
    constant, back = csr.col[edge].long(), csr.inverse[body]
    rule, peer_edge = visible_edges(csr, constant, back, hidden[pair])
    peer, of = csr.col[peer_edge].long(), pair[rule]
    holds = (find_edges(csr, peer, head[of], other[of]) >= 0) & (peer != node[of])
    holds &= is_open(other[of], blocked(csr, hidden[of], peer, head[of]))
    support = torch.bincount(rule[holds], minlength=len(edge))
    others = visible_degrees(csr, constant, back, hidden[pair]) - 1
    kept = (support > 0) & ((body != head[pair]) | (constant != other[pair]))
    return pair[kept], edge[kept], (support / (others + smoothing))[kept].float()


def _reference(
    csr: CSR, source: Tensor, relation: Tensor, candidates: Tensor, *rest: Any
) -> tuple[Tensor, Tensor]:
    hidden, top, smoothing = rest
    hidden = source.new_full((len(source), 3), -1) if hidden is None else present(csr, hidden)
    edges = source.new_full((*candidates.shape, 2, top), -1)
    confidence = torch.zeros_like(edges, dtype=torch.float32)
    lengths = csr.segptr.diff()
    paths_per_pair = int(lengths.square().sum()) // max(csr.num_nodes, 1) + 1
    for chunk in (candidates >= 0).nonzero().split(max(1, _PATHS // paths_per_pair)):
        query, column = chunk.unbind(1)
        s, r, c = source[query], relation[query], candidates[query, column]
        for side, ends in enumerate([(s, r, c), (c, csr.inverse[r], s)]):
            pair, edge, score = _one_side(csr, *ends, hidden[query], smoothing)
            best = top_in_group(score, pair, top)
            place = query[pair[best]], column[pair[best]], side, rank_in_group(pair[best])
            confidence[place], edges[place] = score[best], edge[best]
    return confidence, edges


def _fake(csr: CSR, source: Tensor, relation: Tensor, candidates: Tensor, *rest: Any) -> Any:
    shape = *candidates.shape, 2, rest[1]
    return source.new_empty(shape, dtype=torch.float32), source.new_empty(shape)


_op = define(
    "best_constant_rules(Tensor[] csr, Tensor source, Tensor relation, Tensor candidates, "
    "Tensor? hidden, int top, float smoothing) -> (Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=_fake,
)
