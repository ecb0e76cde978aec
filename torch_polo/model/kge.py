"""Scores and ranks of given triples, as PyG's ``KGEModel`` reports them."""

import torch
from torch import Tensor

from torch_polo.evaluation.ranks import index_edges
from torch_polo.graph import Triples
from torch_polo.methods import Method
from torch_polo.nn.queries import Queries
from torch_polo.options import checked_count
from torch_polo.walk.batches import batches


def score_triples(agent: Method, queries: Queries) -> Tensor:
    """Each triple's score with its own edge hidden. The gradient is that of the walker's term."""
    parts = batches(queries.size, agent.batch_size(1), agent.graph.device)
    scores = [agent.score_triples(queries.select(batch)) for batch in parts]
    return torch.cat([agent.policy.rel_emb[:0, 0], *scores])


def loss(agent: Method, queries: Queries) -> Tensor:
    """See :meth:`PoLo.loss`."""
    _require_some(queries)
    direction = "both" if agent.options.head_queries else "tail"
    edges = Triples(queries.source, queries.relation, queries.answer)
    return agent.loss(Queries.of(agent.graph.csr, edges, direction), None)[0]


def _require_some(queries: Queries) -> None:
    if not queries.size:
        raise ValueError("head_index, rel_type and tail_index hold no triple")


def test(agent: Method, queries: Queries, k: int, log: bool) -> tuple[float, float, float]:
    """See :meth:`PoLo.test`."""
    _require_some(queries)
    k = checked_count("k", k)
    nothing = index_edges(agent.graph.csr, [Triples(*queries.triples()[:0].T)])
    label = "test" if log else None
    ranks = agent.rank(queries, nothing, exclude_known=False, label=label)
    low, high = agent.graph.answer_range(queries.relation)
    figures = ranks.minimum(high - low) - 1, ranks.reciprocal(), (ranks <= k).double()
    mean_rank, mrr, hits = (float(values.mean()) for values in figures)
    return mean_rank, mrr, hits
