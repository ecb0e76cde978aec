"""Mines the best one-step rules with constants for given pairs, straight from the graph."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect_index
from torch_polo.ops.csr import CSR, expect_hidden
from torch_polo.ops.lookup import (
    all_edges,
    back_segments,
    degrees,
    find_edges,
    find_segments,
    is_hidden,
    node_runs,
    total_degrees,
    visible_edges,
    visible_runs,
)
from torch_polo.ops.random import mix
from torch_polo.ops.registry import define
from torch_polo.ops.segments import (
    blocks,
    expand_ranges,
    find_keys,
    number_keys,
    pick,
    sum_by_key,
    to_ptr,
)

# The PyTorch form lists about this many paths at a time.
_PATHS = 2**19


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
    _, body, edges = all_edges(csr, node, hidden)
    own = edges == int(edge)
    if not own.any():
        raise ValueError(f"edge {edge} is not a visible edge of node {int(node)}")
    constant = csr.col[edges[own]].long()
    peer = csr.col[visible_edges(csr, constant, csr.inverse[body[own]], hidden)[1]].long()
    peer = peer[peer != node]
    holds = (find_edges(csr, peer, head, other) >= 0) & ~is_hidden(csr, hidden, peer, head, other)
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


class _Queries(NamedTuple):
    source: Tensor
    relation: Tensor
    candidates: Tensor
    hidden: Tensor


class _Rules(NamedTuple):
    """Rules with support. Those of one pair that are equally confident are in order of edges."""

    pair: Tensor  # in the flattened candidates
    edge: Tensor
    confidence: Tensor
    supporters: Tensor  # a set of nodes is known by the sum of their hashes


def _from_source(csr: CSR, queries: _Queries, smoothing: float) -> Iterator[_Rules]:
    """Side 0: the nodes X that share an edge with the source meet those with ``r(X, c)``."""
    source, relation, candidates, hidden = queries
    size, width = csr.num_nodes, candidates.size(1)
    # For each query and X but the source, the columns of the candidates c with r(X, c).
    heads = find_segments(csr, candidates, csr.inverse[relation, None]).flatten()
    asker = torch.arange(len(heads), device=heads.device) // width
    pair, edge = visible_runs(csr, heads, hidden, asker).edges()
    query, x = asker.index_select(0, pair), csr.col.index_select(0, edge)
    kept = (x != source.index_select(0, query)).nonzero()[:, 0]
    key, column = pick(kept, query * size + x, pair - query * width)
    key, order = key.sort()
    links, fan = key.unique_consecutive(return_counts=True)
    column, link_ptr, hashes = column.index_select(0, order), to_ptr(fan), mix(0, links % size)

    query, body, edge = all_edges(csr, source, hidden)
    peers = visible_runs(csr, back_segments(csr)[edge], hidden, query)
    cases = (peers.size - 1).float() + smoothing
    head = csr.col[edge].where(body == relation[query], -1)  # a body must differ from its head
    for block in blocks(peers.size, _PATHS):
        rule, peer = peers.select(block).edges()
        key = (query[block] * size).index_select(0, rule) + csr.col.index_select(0, peer)
        link = find_keys(links, key, len(source) * size)
        rule, link = pick((link >= 0).nonzero()[:, 0], rule, link)
        start, stop = link_ptr.index_select(0, link), link_ptr.index_select(0, link + 1)
        ptr = to_ptr(rule.bincount())
        for part in blocks(to_ptr(stop - start)[ptr].diff(), _PATHS):
            own = slice(int(ptr[part.start]), int(ptr[part.stop]))
            case, place = expand_ranges(start[own], stop[own])
            row, hashed = pick(case, (rule[own] - part.start) * width, hashes[link[own]])
            cells, ones = (part.stop - part.start) * width, torch.ones_like(row)
            key, support, supporters = sum_by_key(row + pick(place, column)[0], cells, ones, hashed)
            row = key // width
            first, e, total, barred = pick(
                row + block.start + part.start, query * width, edge, cases, head
            )
            pair = first + key - row * width
            is_head = candidates.flatten().index_select(0, pair) == barred
            yield _Rules(pair, e, (support / total).masked_fill_(is_head, 0), supporters)


def _from_candidates(csr: CSR, queries: _Queries, smoothing: float) -> Iterator[_Rules]:
    """Side 1: tally the edges of the source's answers, and look up those of the candidates."""
    source, relation, candidates, hidden = queries
    back, size = back_segments(csr), len(csr.rel)
    answers = find_segments(csr, source, relation)
    query, edge = visible_runs(csr, answers, hidden).edges()
    answer = csr.col[edge].long()
    owner, _, edge = all_edges(csr, answer, hidden[query])
    # A body is a query and the segment of the nodes that satisfy it.
    key, hashed = pick(owner, query * size, mix(0, answer))
    bodies, place = number_keys(key + back.index_select(0, edge), len(source) * size)
    supporters = torch.zeros_like(bodies).scatter_add_(0, place, hashed)
    query, segment = bodies // size, bodies % size
    support = place.bincount().masked_fill_(segment == answers[query], 0)  # not the head itself
    cases = (visible_runs(csr, segment, hidden, query).size - 1).float() + smoothing

    listed = (candidates >= 0) & (query.bincount(minlength=len(source)) > 0)[:, None]
    pairs = listed.flatten().nonzero()[:, 0]
    for block in blocks(total_degrees(csr, candidates[listed]), _PATHS):
        pair = pairs[block]
        query, node = pair // candidates.size(1), candidates.flatten()[pair]
        triple = source[query], relation[query], node
        known = ((find_edges(csr, *triple) >= 0) & ~is_hidden(csr, hidden[query], *triple)).long()
        owner, _, runs = node_runs(csr, node, hidden[query])
        run, edge = runs.edges()
        key = (query * size)[owner].index_select(0, run) + back.index_select(0, edge)
        body = find_keys(bodies, key, len(source) * size)
        run, edge, body = pick((body >= 0).nonzero()[:, 0], run, edge, body)
        pair, own, own_hash = pick(owner.index_select(0, run), pair, known, known * mix(0, node))
        count, total, backing = pick(body, support, cases, supporters)
        confidence = ((count - own) / total).masked_fill_(count <= own, 0)
        yield _Rules(pair, edge, confidence, backing - own_hash)


def _best(rules: _Rules, top: int, distinct: bool) -> list[_Rules]:
    """The rules that come first for their pairs, those that come second, and so on."""
    if not len(rules.pair):
        return [rules]
    last, group = 2**32 - 1, rules.pair - rules.pair.min()
    # Positive floats are ordered as their bits are, and the low half prefers the first of equals.
    key = rules.confidence.view(torch.int32).long() << 32
    key += torch.arange(last, last - len(key), -1, device=key.device)
    alike, size, ranks = rules.supporters if distinct else rules.edge, int(group.max()) + 1, []
    for _ in range(top):
        best = key.new_full((size,), last).scatter_reduce_(0, group, key, "amax")
        winner = last - (best & last)
        ranks.append(_Rules(*pick(winner[best > last], *rules)))
        key *= alike != alike[winner].index_select(0, group)
    return ranks


def _reference(
    csr: CSR, source: Tensor, relation: Tensor, candidates: Tensor, *rest: Any
) -> tuple[Tensor, Tensor]:
    hidden, top, smoothing, distinct = rest
    hidden = source.new_full((len(source), 3), -1) if hidden is None else hidden
    edges = source.new_full((*candidates.shape, 2, top), -1)
    confidence = torch.zeros_like(edges, dtype=torch.float32)
    if not candidates.numel():
        return confidence, edges
    query, edge = visible_edges(csr, source, relation, hidden)
    cost = degrees(csr, candidates, csr.inverse[relation, None]).sum(1) + candidates.size(1)
    cost += total_degrees(csr, source).index_add_(0, query, total_degrees(csr, csr.col[edge]))
    # Few queries share a block, so that their tables of nodes and segments stay small.
    for block in blocks(cost + len(csr.rel) // 16, _PATHS):
        queries = _Queries(source[block], relation[block], candidates[block], hidden[block])
        for side, mine in enumerate([_from_source, _from_candidates]):
            found = [
                r for part in mine(csr, queries, smoothing) for r in _best(part, top, distinct)
            ]
            for rank, rules in enumerate(
                _best(_Rules(*map(torch.cat, zip(*found))), top, distinct)
            ):
                confidence[block].view(-1, 2, top)[rules.pair, side, rank] = rules.confidence
                edges[block].view(-1, 2, top)[rules.pair, side, rank] = rules.edge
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
