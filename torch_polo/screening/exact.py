"""Scores every pair of a grid, a tile at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.screening.grid import Grid
from torch_polo.screening.scorer import Scorer

# A tile's scores take 128 MB for each direction. A query is searched from once for each tile, so
# smaller tiles would cost time.
TILE_PAIRS = 2**25
_CHUNK_PAIRS = 2**18  # handed on at once


class Scored(NamedTuple):
    """``[n]`` pairs of one relation, as global ids, with their calibrated log-odds."""

    head: Tensor
    tail: Tensor
    logit: Tensor


def exact_queries(grid: Grid) -> int:
    """How many queries :func:`every_pair` asks."""
    tiles = sum(len(grid.heads[rows]) + len(grid.tails[columns]) for rows, columns in _tiles(grid))
    return len(grid.heads) + len(grid.tails) + tiles


def every_pair(scorer: Scorer, grid: Grid) -> Iterator[Scored]:
    """Yield each pair of the grid once."""
    tail_norms = scorer.log_norms(grid.heads, grid.relation)
    head_norms = scorer.log_norms(grid.tails, grid.inverse)
    for rows, columns in _tiles(grid):
        heads, tails = grid.heads[rows], grid.tails[columns]
        forward = scorer.matrix(heads, grid.relation, tails)
        if grid.inverse == grid.relation and torch.equal(heads, tails):
            backward = forward.T
            scorer.bar.update(len(tails))
        else:
            backward = scorer.matrix(tails, grid.inverse, heads).T
        step = max(1, _CHUNK_PAIRS // len(tails))
        for head, tail_score, tail_norm, head_score in zip(
            *(t.split(step) for t in (heads, forward, tail_norms[rows], backward))
        ):
            row, column = place = grid.holds(head[:, None], tails).nonzero(as_tuple=True)
            sides = (
                tail_score[place],
                tail_norm[row],
                head_score[place],
                head_norms[columns][column],
            )
            yield Scored(head[row], tails[column], scorer.logit(grid.relation, *sides))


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
