"""Scores every pair of a grid, a tile at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.graph import Triples
from torch_polo.graph.statistics import is_blank
from torch_polo.methods import Method
from torch_polo.screening.grid import Grid
from torch_polo.screening.scorer import Scorer, ask

# A tile's scores take 128 MB for each direction. A query is searched from once for each tile, so
# smaller tiles would cost time.
TILE_PAIRS = 2**25
_CHUNK_PAIRS = 2**18  # handed on at once


class Pairs(NamedTuple):
    """``[n]`` pairs of one relation, as global ids, with the score from each end."""

    head: Tensor
    tail: Tensor
    tail_score: Tensor  # that of the tail, when the head asks
    head_score: Tensor

    def score(self, agent: Method) -> Tensor:
        """The mean of the two scores.

        The paper's method scores by a path's log probability. There it is the log of the mean
        probability, which is finite if either end finds a path.
        """
        if agent.scores_any_node:
            return (self.tail_score + self.head_score) / 2
        return self.tail_score.logaddexp(self.head_score) - math.log(2)

    def is_blank(self, agent: Method) -> Tensor:
        """Whether each pair has no score, and a node with neither edges nor features.

        Nothing is known of such a node, so ``predict`` does not list it either.
        """
        blank = self.score(agent) == -torch.inf
        nodes = torch.stack([self.head[blank], self.tail[blank]])
        return blank.masked_scatter(blank, is_blank(agent.graph, nodes).any(0))

    def logit(self, agent: Method, grid: Grid, tail_norms: Tensor, head_norms: Tensor) -> Tensor:
        """The calibrated log odds, given the log norms of the grid's heads and of its tails."""
        there = self.tail_score, tail_norms[torch.searchsorted(grid.heads, self.head)]
        back = self.head_score, head_norms[torch.searchsorted(grid.tails, self.tail)]
        return agent.logit(self.head, self.head.new_tensor(grid.relation), self.tail, *there, *back)


def tile_queries(grid: Grid) -> int:
    """How many queries :func:`every_score` asks."""
    return sum(len(grid.heads[rows]) + len(grid.tails[columns]) for rows, columns in _tiles(grid))


def every_score(scorer: Scorer, grid: Grid) -> Iterator[Pairs]:
    """Yield each of the grid's pairs that the graph lacks, once."""
    for rows, columns in _tiles(grid):
        heads, tails = grid.heads[rows], grid.tails[columns]
        forward = scorer.matrix(ask(heads, grid.relation), tails)
        if grid.inverse == grid.relation and torch.equal(heads, tails):
            backward = forward.T
            scorer.advance(len(tails))
        else:
            backward = scorer.matrix(ask(tails, grid.inverse), heads).T
        step = max(1, _CHUNK_PAIRS // len(tails))
        for head, there, back in zip(*(t.split(step) for t in (heads, forward, backward))):
            row, column = grid.holds(head[:, None], tails).nonzero(as_tuple=True)
            yield Pairs(head[row], tails[column], there[row, column], back[row, column])


def every_pair(scorer: Scorer, grid: Grid) -> Iterator[tuple[Pairs, Tensor]]:
    """The same, with their log odds."""
    tail_norms = scorer.search.log_norms(ask(grid.heads, grid.relation))
    head_norms = scorer.search.log_norms(ask(grid.tails, grid.inverse))
    for pairs in every_score(scorer, grid):
        yield pairs, pairs.logit(scorer.agent, grid, tail_norms, head_norms)


def known_pairs(scorer: Scorer, grid: Grid) -> Iterator[tuple[Pairs, Tensor]]:
    """Yield the graph's own edges, each scored as if it were missing, with their log odds."""
    for head, relation, tail in zip(*(column.split(_CHUNK_PAIRS) for column in grid.known)):
        if len(head):
            there, back = scorer.search.ends(Triples(head, relation, tail))
            logit = scorer.agent.calibration.logit(relation, there, back)
            yield Pairs(head, tail, there.score, back.score), logit


def _tiles(grid: Grid) -> Iterator[tuple[slice, slice]]:
    """Tiles that are as square as the grid allows, which takes the fewest searches."""
    heads, tails = len(grid.heads), len(grid.tails)
    height = _even(heads, max(math.isqrt(TILE_PAIRS), TILE_PAIRS // tails))
    is_triangle = grid.inverse == grid.relation and torch.equal(grid.heads, grid.tails)
    width = height if is_triangle else _even(tails, TILE_PAIRS // height)
    for row in range(0, heads, height):
        for column in range(row if is_triangle else 0, tails, width):
            yield slice(row, row + height), slice(column, column + width)


def _even(count: int, most: int) -> int:
    """The size of the fewest equal parts of at most ``most``."""
    return math.ceil(count / math.ceil(count / most))
