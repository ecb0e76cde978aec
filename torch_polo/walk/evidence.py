"""Draws up each query's shortlist, and gathers the ranker's evidence on it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.nn.ranker import (
    COLUMNS,
    NUM_COLUMNS,
    TOP_CONSTANTS,
    Evidence,
    confidence_scales,
    log_scales,
)
from torch_polo.ops import CSR, count_paths, find_edges
from torch_polo.ops.best_constant_rules import best_constant_rules
from torch_polo.ops.lookup import all_edges, total_degrees, visible_degrees
from torch_polo.rules.constants import constant_evidence
from torch_polo.walk.merged_beam import merged_search

SMOOTHING = 5.0  # failures added to each mined rule's body count


class Shortlist(NamedTuple):
    """Which candidates to score. A candidate's score does not depend on this choice."""

    size: int  # the walker's best; the embedding's best and the commonest answers join them
    given: Tensor | None = None  # [n, g]: score exactly these instead
    exclude_known: bool = True
    use_embedding: bool = True


@torch.no_grad()
def gather_evidence(agent: Agent, queries: Queries, wanted: Shortlist, pruned: bool) -> Evidence:
    """Search for candidates and describe them. Nothing here sees a query's own edge."""
    csr, ranker = agent.graph.csr, agent.ranker
    source, relation, answer = queries
    hidden = queries.hidden(csr)
    embedding = agent.embedding if wanted.use_embedding and not pruned else None
    given, size = (_popular(agent, queries, wanted.size), wanted.size)
    if wanted.given is not None:
        given, size = wanted.given, 0
    elif given.size(1) >= _most_answers(agent, relation):
        size = 0
    if embedding is not None:
        vector, best, log_total = embedding.search(agent.graph, *queries, max(1, size // 2))
        given = torch.cat([given, best], dim=1) if size else given

    node, log_prob = merged_search(agent, queries, given, size, exclude_known=wanted.exclude_known)
    usable = agent.may_answer(source[:, None], relation[:, None], node)
    if wanted.exclude_known:
        is_known = find_edges(csr, source[:, None], relation[:, None], node) >= 0
        usable &= ~is_known | (node == answer[:, None])
    order = usable.byte().argsort(dim=1, descending=True, stable=True)
    order = order[:, : max(1, int(usable.sum(1).max()))]
    node, log_prob = node.masked_fill(~usable, -1).gather(1, order), log_prob.gather(1, order)

    dense = log_prob.new_zeros(*node.shape, NUM_COLUMNS)
    dense[..., COLUMNS["prior"]] = _prior(csr, queries, node, hidden)
    supported = (log_prob > -torch.inf) & (not pruned)
    counts = count_paths(csr, ranker.trie(pruned), source, relation, node, hidden)
    supported.view(-1)[counts.slot] = True
    mined = imported = None
    if not pruned:
        dense[..., COLUMNS["walker"]] = log_scales(log_prob)
    if agent.options.constants and agent.options.ranker and not pruned:
        confidence, mined = best_constant_rules(
            csr, source, relation, node, hidden, TOP_CONSTANTS, SMOOTHING
        )
        dense[..., COLUMNS["mined"]] = confidence_scales(confidence).flatten(2)
        supported |= confidence.flatten(2).any(2)
    if len(agent.rules.constants):
        confidence, imported = constant_evidence(
            agent.rules.constants, csr, source, relation, node, hidden[:, 2]
        )
        dense[..., COLUMNS["imported"]] = confidence_scales(confidence)
        supported |= confidence > 0
    if embedding is not None:
        distinct, which = node.clamp(min=0).unique(return_inverse=True)
        score = (vector @ embedding.nodes(distinct).T).gather(1, which)
        dense[..., COLUMNS["embedding"]] = log_scales((score - log_total[:, None]).clamp(max=0))
    row = ranker.row(relation)
    return Evidence(row, node, supported & (node >= 0), dense, counts, mined, imported)


def _most_answers(agent: Agent, relation: Tensor) -> int:
    low, high = agent.graph.answer_range(relation)
    return int((high - low).max())


def _popular(agent: Agent, queries: Queries, size: int) -> Tensor:
    """Each query's commonest answers; or all nodes of the answer's type, where those are few."""
    low, high = agent.graph.answer_range(queries.relation)
    few = high - low <= 2 * size
    width = max(1, int((high - low).where(few, size // 4).max()))
    every = low[:, None] + torch.arange(width, device=low.device)
    common = torch.full_like(every, -1)
    if not few.all():
        known = agent.commonest_answers[agent.ranker.row(queries.relation), : size // 4]
        common[:, : known.size(1)] = known
    return every.masked_fill(every >= high[:, None], -1).where(few[:, None], common)


def _prior(csr: CSR, queries: Queries, node: Tensor, hidden: Tensor) -> Tensor:
    """What speaks for a candidate before any path is seen."""
    source, inverse = queries.source[:, None], csr.inverse[queries.relation, None]
    answered = visible_degrees(csr, node, inverse, hidden[:, None])
    safe = node.clamp(min=0)
    degree = total_degrees(csr, safe)
    degree -= (node == hidden[:, 2:]).long()
    degree -= (
        (node == hidden[:, :1]) & ((node != hidden[:, 2:]) | (inverse != hidden[:, 1:2]))
    ).long()
    owner, _, edge = all_edges(csr, queries.source, hidden)
    row = torch.arange(len(node), device=node.device)[:, None] * csr.num_nodes
    adjacent = (owner * csr.num_nodes + csr.col[edge]).sort().values
    linked = torch.searchsorted(adjacent, row + safe, right=True) > torch.searchsorted(
        adjacent, row + safe
    )
    columns = answered.log1p(), answered > 0, answered > 1, degree.clamp(min=0).log1p()
    return torch.stack([c.float() for c in (*columns, node == source, linked)], dim=2)
