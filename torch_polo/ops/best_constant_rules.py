"""Mines the best one-step rules with constants for given pairs, straight from the graph."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect_index
from torch_polo.ops.csr import CSR, expect_hidden
from torch_polo.ops.lookup import (
    all_edges,
    blocked,
    degrees,
    find_edges,
    is_open,
    visible_edges,
)
from torch_polo.ops.random import mix
from torch_polo.ops.registry import define
from torch_polo.ops.segments import blocks, group_rows, lexsort, rank_in_group, top_in_group

# The PyTorch form lists about this many paths at a time.
_PATHS = 2**21


def best_constant_rules(
    csr: CSR,
    source: Tensor,
    relation: Tensor,
    candidates: Tensor,
    hidden: Tensor | None,
    top: int,
    smoothing: float,
    *,
    distinct: bool = False,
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
        distinct: Of the rules on one side that are backed by the same nodes, keep only the most
            confident, so that near-duplicates count once.

    Returns:
        Confidences, best first, and the edge that is each rule's body; both
        ``[queries, k, 2, top]``, padded with 0 and -1.
    """
    ids = map(as_index, ("source", "relation", "candidates"), (source, relation, candidates))
    hidden = None if hidden is None else as_index("hidden", hidden)
    return _op(csr.tensors(), *ids, hidden, top, smoothing, distinct)


class RuleCases(NamedTuple):
    """What a mined rule's confidence was counted on. The pair's own node is not among them."""

    body: Tensor
    """The nodes that satisfy the body, ascending."""
    support: Tensor
    """Those that also satisfy the head."""


def rule_cases(
    csr: CSR,
    source: int,
    relation: int,
    candidate: int,
    hidden: Tensor | None,
    side: int,
    edge: int,
) -> RuleCases:
    """Name the nodes behind a rule that :func:`best_constant_rules` reported.

    The rule's confidence is ``len(support) / (len(body) + smoothing)``.

    Args:
        csr: The graph.
        source: The query's source.
        relation: The query's relation.
        candidate: The candidate.
        hidden: ``[3]``, what the query did not see, or ``None``.
        side: 0 or 1, as in the result of :func:`best_constant_rules`.
        edge: The rule's body, from that result.

    Example:
        Nodes 0, 1 and 2 cause 3, and node 1 treats 4. Does node 0 treat 4?

        >>> from torch_polo.ops import build_csr
        >>> edges = torch.tensor([[0, 1, 2, 1], [3, 3, 3, 4]])
        >>> csr = build_csr(edges, torch.tensor([0, 0, 0, 1]), 5, torch.tensor([2, 3, 0, 1]))
        >>> rule_cases(csr, 0, 1, 4, None, side=0, edge=0)
        RuleCases(body=tensor([1, 2]), support=tensor([1]))
    """
    if side not in (0, 1):
        raise ValueError(f"side must be 0 or 1, not {side}")
    s, r, c = csr.inverse.new_tensor([[int(source)], [int(relation)], [int(candidate)]])
    hidden = s.new_full((1, 3), -1) if hidden is None else as_index("hidden", hidden).reshape(1, -1)
    expect_index("candidate", c, 0, csr.num_nodes, 1)
    _check_queries(csr, s, r, c[None], hidden)
    node, head, other = (c, csr.inverse[r], s) if side else (s, r, c)
    pair, body, edges = all_edges(csr, node, hidden)
    own = edges == int(edge)
    if not own.any():
        raise ValueError(f"edge {edge} is not a visible edge of node {int(node)}")
    _, peer, holds = _cases(csr, node, head, other, hidden, pair[own], body[own], edges[own])
    return RuleCases(peer, peer[holds])


def _check(csr: CSR, source: Tensor, relation: Tensor, candidates: Tensor, *rest: Any) -> None:
    hidden, top, smoothing, _ = rest
    _check_queries(csr, source, relation, candidates, hidden)
    if not 1 <= top <= 64 or not smoothing >= 0:
        raise ValueError("top must be from 1 to 64, and smoothing not negative")


def _check_queries(
    csr: CSR, source: Tensor, relation: Tensor, candidates: Tensor, hidden: Tensor | None
) -> None:
    expect_index("source", source, 0, csr.num_nodes, None)
    expect_index("relation", relation, 0, csr.num_relations, len(source))
    expect_index("candidates", candidates, -1, csr.num_nodes, len(source), None)
    expect_hidden(csr, hidden, len(source))


def _cases(
    csr: CSR, node: Tensor, head: Tensor, other: Tensor, hidden: Tensor, *rules: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Test ``head(X, other) <= b(X, d)`` on each X but ``node`` that satisfies the body.

    ``rules`` holds, for each edge ``b(node, d)``, its pair, ``b`` and its place in ``csr.col``.
    Returns each case's rule, its X, and whether the head holds.
    """
    pair, body, edge = rules
    rule, peer_edge = visible_edges(csr, csr.col[edge].long(), csr.inverse[body], hidden[pair])
    peer = csr.col[peer_edge].long()
    is_other = peer != node[pair[rule]]
    rule, peer = rule[is_other], peer[is_other]
    of = pair[rule]
    holds = find_edges(csr, peer, head[of], other[of]) >= 0
    return rule, peer, holds & is_open(other[of], blocked(csr, hidden[of], peer, head[of]))


def _one_side(
    csr: CSR,
    node: Tensor,
    head: Tensor,
    other: Tensor,
    hidden: Tensor,
    smoothing: float,
    distinct: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Score ``head(X, other) <= b(X, d)`` for each edge ``b(node, d)``: (pair, edge, score)."""
    pair, body, edge = all_edges(csr, node, hidden)
    rule, peer, holds = _cases(csr, node, head, other, hidden, pair, body, edge)
    support = rule[holds].bincount(minlength=len(edge))
    score = (support / (rule.bincount(minlength=len(edge)) + smoothing)).float()
    is_head = (body == head[pair]) & (csr.col[edge] == other[pair])
    kept = ((support > 0) & ~is_head).nonzero()[:, 0]
    if distinct:  # a set of nodes is known by the sum of their hashes
        fingerprint = torch.zeros_like(edge).index_add_(0, rule[holds], mix(0, peer[holds]))
        kept = kept[lexsort(-score[kept])]
        kept = kept[group_rows(pair[kept], fingerprint[kept])[1]].sort().values
    return pair[kept], edge[kept], score[kept]


def _count_cases(csr: CSR, node: Tensor) -> Tensor:
    """How many cases the rules of each node have in all, if nothing is hidden."""
    nodes, place = node.unique(return_inverse=True)
    owner, body, edge = all_edges(csr, nodes, nodes.new_full((len(nodes), 3), -1))
    cases = degrees(csr, csr.col[edge], csr.inverse[body])
    return torch.zeros_like(nodes).index_add_(0, owner, cases)[place]


def _reference(
    csr: CSR, source: Tensor, relation: Tensor, candidates: Tensor, *rest: Any
) -> tuple[Tensor, Tensor]:
    hidden, top, smoothing, distinct = rest
    hidden = source.new_full((len(source), 3), -1) if hidden is None else hidden
    edges = source.new_full((*candidates.shape, 2, top), -1)
    confidence = torch.zeros_like(edges, dtype=torch.float32)
    query, column = (candidates >= 0).nonzero().unbind(1)
    s, r, c = source[query], relation[query], candidates[query, column]
    for side, ends in enumerate([(s, r, c), (c, csr.inverse[r], s)]):
        for block in blocks(_count_cases(csr, ends[0]), _PATHS):
            node, head, other = (ids[block] for ids in ends)
            unseen = hidden[query[block]]
            pair, edge, score = _one_side(csr, node, head, other, unseen, smoothing, distinct)
            best = top_in_group(score, pair, top)
            pair = block.start + pair[best]
            place = query[pair], column[pair], side, rank_in_group(pair)
            confidence[place], edges[place] = score[best], edge[best]
    return confidence, edges


def _fake(csr: CSR, source: Tensor, relation: Tensor, candidates: Tensor, *rest: Any) -> Any:
    shape = *candidates.shape, 2, rest[1]
    return source.new_empty(shape, dtype=torch.float32), source.new_empty(shape)


_op = define(
    "best_constant_rules(Tensor[] csr, Tensor source, Tensor relation, Tensor candidates, "
    "Tensor? hidden, int top, float smoothing, bool distinct=False) -> (Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=_fake,
)
