"""Filtered ranks of answers."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_polo.graph import Graph, Triples
from torch_polo.nn.queries import Queries
from torch_polo.ops import CSR, build_csr, find_edges
from torch_polo.ops.segments import group_rows, lexsort
from torch_polo.walk.batches import batches, map_shared

# Gives `[n, k]` candidates for some queries, and their scores; -inf marks padding. It leaves out
# the graph's own answers if they are to be filtered, but for one that a query hides.
Scorer = Callable[[Queries], tuple[Tensor, Tensor]]


def index_edges(csr: CSR, edges: list[Triples]) -> CSR:
    """Index further true edges over the nodes of ``csr``. Any with an unknown part is left out."""
    triples = torch.cat([torch.stack(part) for part in edges], dim=1)
    triples = triples[:, (triples >= 0).all(0)]
    return build_csr(triples[::2], triples[1], csr.num_nodes, csr.inverse)


def filtered_ranks(queries: Queries, node: Tensor, score: Tensor, known: CSR) -> Tensor:
    """Rank each answer among its ``[n, k]`` candidates, leaving out the other ``known`` answers.

    Ties take the mean rank. An answer without a score has rank infinity.
    """
    source, relation, answer = queries.triples()[:, None].unbind(2)
    own = score.masked_fill(node != answer, -torch.inf).amax(1, keepdim=True)
    rival = (node != answer) & (find_edges(known, source, relation, node) < 0)
    rank = 1 + (rival & (score > own)).sum(1) + (rival & (score == own)).sum(1).double() / 2
    return rank.masked_fill(~(own[:, 0] > -torch.inf), torch.inf)


def rank_answers(
    graph: Graph,
    queries: Queries,
    known: CSR,
    scorer: Scorer,
    batch_size: int,
    label: str | None = None,
) -> tuple[Tensor, Tensor]:
    """Search for each query's answer. One with an unknown source, relation or answer is a miss.

    Args:
        graph: The graph.
        queries: The queries.
        known: Further true edges to filter.
        scorer: A model or a baseline.
        batch_size: The most queries that the scorer gets at once.
        label: That of a progress bar, if one is wanted.

    Returns:
        The filtered ranks, and the answers' scores.
    """
    ranks = torch.full((queries.size,), torch.inf, dtype=torch.float64, device=known.col.device)
    scores = torch.full_like(ranks, -torch.inf)
    index = (queries.triples() >= 0).all(1).nonzero()[:, 0]
    # The search is told an answer only to hide its edge, so other queries that are equal share one.
    asked = queries.select(index)
    asked = Queries(asked.source, asked.relation, asked.hidden(graph.csr)[:, 2])
    search, first = group_rows(asked.relation, asked.source, asked.answer)
    order = lexsort(search)
    asked, search, index = asked.select(first), search[order], index[order]

    def work(batch: Tensor) -> tuple[Tensor, Tensor]:
        part = asked.select(batch)
        node, score = scorer(part)
        start, stop = torch.searchsorted(search, torch.stack([batch[0], batch[-1] + 1])).tolist()
        row, own = search[start:stop] - batch[0], queries.select(index[start:stop])
        found = score[row].masked_fill(node[row] != own.answer[:, None], -torch.inf).amax(1)
        return filtered_ranks(own, node[row], score[row], known).cpu(), found.cpu()

    results = map_shared(
        work, batches(asked.size, batch_size, graph.device), queries.triples(), label
    )
    if results:
        ranks[index], scores[index] = (torch.cat(part).to(ranks) for part in zip(*results))
    return ranks, scores
