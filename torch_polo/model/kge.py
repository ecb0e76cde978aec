"""Scores and ranks of given triples, as PyG's ``KGEModel`` reports them."""

import torch
from torch import Tensor

from torch_polo.evaluation.ranks import index_edges, rank_answers
from torch_polo.graph import Triples
from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.ops.segments import rank_in_group
from torch_polo.options import checked_count
from torch_polo.training.objectives import walker_loss
from torch_polo.walk.beam import answering_paths, replay
from torch_polo.walk.evidence import Shortlist, gather_evidence
from torch_polo.walk.guided import guided_walks
from torch_polo.walk.search import batches

# The score of a triple that no path supports. It is finite, so that users' losses are.
NO_PATH = -100.0


def score_triples(agent: Agent, queries: Queries) -> Tensor:
    """Each triple's score with its own edge hidden. The gradient is that of the walker's term."""
    score = _by_beam if agent.options.joint else _by_ranker
    parts = [score(agent, queries.select(batch)) for batch in batches(agent, queries.size, 1)]
    return torch.cat([agent.policy.rel_emb[:0, 0], *parts])


def _by_beam(agent: Agent, queries: Queries) -> Tensor:
    paths = answering_paths(agent, queries, pruned=False)
    paths = paths.select(paths.nodes[:, -1] == queries.answer[paths.query])
    best = paths.select(rank_in_group(paths.query) == 0)
    log_prob = replay(agent, queries, best) if torch.is_grad_enabled() else best.log_prob
    return log_prob.new_full((queries.size,), NO_PATH).index_copy(0, best.query, log_prob)


def _by_ranker(agent: Agent, queries: Queries) -> Tensor:
    evidence = gather_evidence(agent, queries, Shortlist(0, queries.answer[:, None]), False)
    score = agent.ranker(evidence, False)[:, 0]
    supported = score > -torch.inf
    if torch.is_grad_enabled():
        log_prob = guided_walks(agent, queries, agent.options.num_walks).log_total(queries.size)
        log_prob = log_prob.masked_fill(log_prob == -torch.inf, 0)
        slope = agent.ranker.walker_slope(evidence.row, log_prob.detach())
        score = score + slope * (log_prob - log_prob.detach())
    return score.where(supported, NO_PATH)


def loss(agent: Agent, queries: Queries) -> Tensor:
    """See :meth:`PoLo.loss`."""
    _require_some(queries)
    direction = "both" if agent.options.head_queries else "tail"
    return walker_loss(agent, Queries.of(agent.graph.csr, Triples(*queries), direction), None)[0]


def _require_some(queries: Queries) -> None:
    if not queries.size:
        raise ValueError("head_index, rel_type and tail_index hold no triple")


def test(agent: Agent, queries: Queries, k: int, log: bool) -> tuple[float, float, float]:
    """See :meth:`PoLo.test`."""
    _require_some(queries)
    k = checked_count("k", k)
    nothing = index_edges(agent.graph.csr, [Triples(*queries.select(slice(0)))])
    label = "test" if log else None
    ranks, _ = rank_answers(agent, queries, nothing, exclude_known=False, label=label)
    low, high = agent.graph.answer_range(queries.relation)
    figures = ranks.minimum(high - low) - 1, ranks.reciprocal(), (ranks <= k).double()
    mean_rank, mrr, hits = (float(values.mean()) for values in figures)
    return mean_rank, mrr, hits
