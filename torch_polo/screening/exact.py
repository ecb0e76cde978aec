"""Scores every pair of a grid, a tile at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.graph import Triples
from torch_polo.screening.grid import Grid
from torch_polo.screening.scorer import Scorer, ask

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
    """Yield each of the grid's pairs that the graph lacks, once."""
    there, back = ask(grid.heads, grid.relation), ask(grid.tails, grid.inverse)
    tail_norms, head_norms = scorer.search.log_norms(there), scorer.search.log_norms(back)
    relation = grid.heads.new_tensor(grid.relation)
    for rows, columns in _tiles(grid):
        heads, tails = grid.heads[rows], grid.tails[columns]
        forward = scorer.matrix(there.select(rows), tails)
        if grid.inverse == grid.relation and torch.equal(heads, tails):
            backward = forward.T
            scorer.advance(len(tails))
        else:
            backward = scorer.matrix(back.select(columns), heads).T
        step = max(1, _CHUNK_PAIRS // len(tails))
        chunks = (
            t.split(step) for t in (heads[:, None], forward, tail_norms[rows, None], backward)
        )
        for head, *sides in zip(*chunks):
            logit = scorer.agent.logit(head, relation, tails, *sides, head_norms[columns])
            row, column = grid.holds(head, tails).nonzero(as_tuple=True)
            yield Scored(head[row, 0], tails[column], logit[row, column])


def known_pairs(scorer: Scorer, grid: Grid) -> Iterator[Scored]:
    """Yield the graph's own edges, each scored as if it were missing: two searches for each."""
    for head, relation, tail in zip(*(column.split(_CHUNK_PAIRS) for column in grid.known)):
        if len(head):
            ends = scorer.search.ends(Triples(head, relation, tail))
            yield Scored(head, tail, scorer.agent.calibration.logit(relation, *ends))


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
