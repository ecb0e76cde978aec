"""Filtered ranks of answers."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_polo.graph import Triples
from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.ops import CSR, build_csr, find_edges
from torch_polo.ops.segments import group_rows, lexsort
from torch_polo.walk.evidence import Shortlist
from torch_polo.walk.search import batches, map_batches, score_candidates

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
    source, relation, answer = (field[:, None] for field in queries)
    own = score.masked_fill(node != answer, -torch.inf).amax(1, keepdim=True)
    rival = (node != answer) & (find_edges(known, source, relation, node) < 0)
    rank = 1 + (rival & (score > own)).sum(1) + (rival & (score == own)).sum(1).double() / 2
    return rank.masked_fill(~(own[:, 0] > -torch.inf), torch.inf)


def rank_answers(
    agent: Agent,
    queries: Queries,
    known: CSR,
    *,
    pruned: bool = False,
    exclude_known: bool = True,
    scorer: Scorer | None = None,
    label: str | None = None,
) -> tuple[Tensor, Tensor]:
    """Search for each query's answer. One with an unknown source, relation or answer is a miss.

    Returns:
        The filtered ranks, and the answers' scores.
    """
    wanted = Shortlist(agent.options.num_candidates, exclude_known=exclude_known)
    ranks = torch.full((queries.size,), torch.inf, dtype=torch.float64, device=known.col.device)
    scores = torch.full_like(ranks, -torch.inf)
    index = (torch.stack(queries) >= 0).all(0).nonzero()[:, 0]
    # The search is told an answer only to hide its edge, so other queries that are equal share one.
    asked = queries.select(index)
    asked = asked._replace(answer=asked.hidden(agent.graph.csr)[:, 2])
    search, first = group_rows(asked.relation, asked.source, asked.answer)
    order = lexsort(search)
    asked, search, index = asked.select(first), search[order], index[order]

    def work(batch: Tensor) -> tuple[Tensor, Tensor]:
        part = asked.select(batch)
        node, score = scorer(part) if scorer else score_candidates(agent, part, wanted, pruned)
        start, stop = torch.searchsorted(search, torch.stack([batch[0], batch[-1] + 1])).tolist()
        row, own = search[start:stop] - batch[0], queries.select(index[start:stop])
        found = score[row].masked_fill(node[row] != own.answer[:, None], -torch.inf).amax(1)
        return filtered_ranks(own, node[row], score[row], known).cpu(), found.cpu()

    results = list(map_batches(work, batches(agent, asked.size, 2 * wanted.size), label))
    if results:
        ranks[index], scores[index] = (torch.cat(part).to(ranks) for part in zip(*results))
    return ranks, scores
