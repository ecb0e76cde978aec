"""Finds the best pairs of a large grid without scoring them all."""

import torch
from torch import Tensor

from torch_polo.screening.best import Best
from torch_polo.screening.exact import Scored
from torch_polo.screening.grid import Grid
from torch_polo.screening.scorer import Scorer

_DEPTH = 50  # pairs that each direction nominates for one of the top
_LEAST_NOMINEES = 20_000
_LEAST_PAIRS = 2**22  # a smaller grid is scored whole within a minute or so
_PAIRS_PER_QUERY = 500  # that cost as much as one more search; measured on Hetionet
_ROUND = 4096  # queries whose shortlists are held at once


def pays(grid: Grid, top: int) -> bool:
    """Whether the grid is so large, and the top so small, that a shortlist saves much time."""
    queries = len(grid.heads) + len(grid.tails)
    return grid.size > max(_LEAST_PAIRS, _PAIRS_PER_QUERY * queries, 10 * _DEPTH * top)


def shortlist_queries(grid: Grid) -> int:
    """The most queries that :func:`likely_pairs` asks."""
    return 3 * (len(grid.heads) + len(grid.tails))


def likely_pairs(scorer: Scorer, grid: Grid, top: int) -> Scored:
    """Pairs among which nearly all of the grid's ``top`` are, with their exact log-odds.

    Each node asks its query, as ``predict`` would. The answers that would be best if the other
    direction agreed are then scored from both ends.
    """
    count, size = max(_DEPTH * top, _LEAST_NOMINEES), grid.graph.num_nodes
    found = [_nominees(scorer, grid, count, backwards) for backwards in (False, True)]
    keys = torch.cat(found).unique()
    head, tail = keys // size, keys % size
    if not len(keys):
        return Scored(head, tail, keys.float())
    sides = []
    for source, relation, node in (head, grid.relation, tail), (tail, grid.inverse, head):
        distinct, query = source.unique(return_inverse=True)
        sides += [scorer.pairs(source, relation, node), scorer.log_norms(distinct, relation)[query]]
    return Scored(head, tail, scorer.logit(grid.relation, *sides))


def _nominees(scorer: Scorer, grid: Grid, count: int, backwards: bool) -> Tensor:
    """One direction's best pairs, each as ``head * num_nodes + tail``."""
    sources, relation = (grid.tails, grid.inverse) if backwards else (grid.heads, grid.relation)

    def work(part: Tensor) -> Scored:
        found = scorer.shortlists(sources[part], relation)
        row, _ = place = (found.score > -torch.inf).nonzero(as_tuple=True)
        ends = sources[part][row], found.node[place]
        head, tail = grid.turned(*(ends[::-1] if backwards else ends))
        side = found.score[place], found.score.logsumexp(1)[row]
        held = grid.holds(head, tail)
        return Scored(head[held], tail[held], scorer.logit(grid.relation, *side, *side)[held])

    best, width = Best(count), 2 * scorer.agent.options.num_candidates
    for start in range(0, len(sources), _ROUND):
        parts = scorer.batches(min(_ROUND, len(sources) - start), width)
        for head, tail, logit in scorer.map(work, [start + part for part in parts]):
            best.add(logit, relation=torch.zeros_like(head), head=head, tail=tail)
    rows = best.rows()
    return rows["head"] * grid.graph.num_nodes + rows["tail"]
