"""Finds the best pairs of a large grid without scoring them all."""

from functools import partial

import torch
from torch import Tensor

from torch_polo.screening.best import Best
from torch_polo.screening.exact import Scored
from torch_polo.screening.grid import Grid
from torch_polo.screening.scorer import Scorer, ask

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
    return 2 * (len(grid.heads) + len(grid.tails))


def likely_pairs(scorer: Scorer, grid: Grid, top: int) -> Scored:
    """Pairs among which nearly all of the grid's ``top`` are, with their exact log-odds.

    Each node asks its query, as ``predict`` would. The answers that would be best if the other
    direction agreed are then scored from both ends.
    """
    count, size = max(_DEPTH * top, _LEAST_NOMINEES), grid.graph.num_nodes
    (there, tail_norms), (back, head_norms) = (
        _nominees(scorer, grid, count, backwards) for backwards in (False, True)
    )
    keys = torch.cat([there, back]).unique()
    head, tail = keys // size, keys % size
    if not len(keys):
        return Scored(head, tail, keys.float())
    sides = (
        scorer.search.scores(ask(head, grid.relation, tail)),
        tail_norms[torch.searchsorted(grid.heads, head)],
        scorer.search.scores(ask(tail, grid.inverse, head)),
        head_norms[torch.searchsorted(grid.tails, tail)],
    )
    return Scored(
        head, tail, scorer.agent.logit(head, head.new_tensor(grid.relation), tail, *sides)
    )


def _nominees(scorer: Scorer, grid: Grid, count: int, backwards: bool) -> tuple[Tensor, Tensor]:
    """One direction's best pairs, each as ``head * num_nodes + tail``, and its queries' norms."""
    sources, asked = (grid.tails, grid.inverse) if backwards else (grid.heads, grid.relation)
    relation, best, norms = sources.new_tensor(grid.relation), Best(count), []

    def use(source: Tensor, index: Tensor, node: Tensor, score: Tensor) -> list[Tensor]:
        norm = score.logsumexp(1)
        row, _ = place = (score > -torch.inf).nonzero(as_tuple=True)
        ends = source[index][row], node[place]
        head, tail = grid.turned(*(ends[::-1] if backwards else ends))
        guess = scorer.agent.logit(head, relation, tail, *2 * (score[place], norm[row]))
        held = grid.holds(head, tail)
        return [column.cpu() for column in (norm, head[held], tail[held], guess[held])]

    for source in sources.split(_ROUND):
        for norm, head, tail, guess in scorer.search.shortlists(
            ask(source, asked), partial(use, source)
        ):
            best.add(guess, relation=torch.zeros_like(head), head=head, tail=tail)
            norms.append(norm)
    rows = best.rows()
    keys = rows["head"] * grid.graph.num_nodes + rows["tail"]
    return keys.to(sources.device), torch.cat(norms).to(sources.device)
