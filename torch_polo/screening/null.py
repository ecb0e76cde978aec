"""What pairs score on graphs whose edges are shuffled with every degree kept."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.graph import Graph
from torch_polo.ops import swap_edges
from torch_polo.ops.random import draw_seed
from torch_polo.screening.degrees import DegreeClasses
from torch_polo.screening.exact import every_score, tile_queries
from torch_polo.screening.grid import Grid
from torch_polo.screening.pools import Pools
from torch_polo.screening.scorer import Scorer

_RIDGE = 1e-3  # for each sample; it only settles relations whose degrees go together
_ROWS = 2**16  # of the regression at once


class Ends(NamedTuple):
    """The classes of a relation's heads and tails. A pair's pool is its two classes."""

    heads: DegreeClasses
    tails: DegreeClasses

    def sample(self, grid: Grid, graph: Graph, turn: int) -> Grid:
        """Some pairs that a permuted graph lacks."""
        return Grid(graph, grid.relation, self.heads.draw(turn), self.tails.draw(turn))

    def place(self, head: Tensor, tail: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each pair's place among the heads, among the tails, and among the pools."""
        head, tail = self.heads.index(head), self.tails.index(tail)
        return head, tail, self.heads.label[head] * self.tails.count + self.tails.label[tail]


class Null:
    """The score that degree alone gives the pairs of one relation::

        score(h, t) = u · profile(h) + v · profile(t) + e

    The first two terms, fitted by least squares, allow for the degrees that differ within a class.
    The distribution of ``e`` is that of the pair's pool (Himmelstein et al. 2023). The score is
    tested, and not the probability, since that also rises when a pair's rivals fall.

    Args:
        ends: The classes.
        grid: The screened pairs.
        head: ``[n]``, of the pairs that were scored on permuted graphs.
        tail: ``[n]``.
        score: ``[n]``; -inf where there is none.
    """

    def __init__(self, ends: Ends, grid: Grid, head: Tensor, tail: Tensor, score: Tensor) -> None:
        self.ends, finite = ends, score.isfinite()
        self._offsets = _regress(ends, head[finite], tail[finite], score[finite].double())
        pool, offset = self._locate(head, tail)
        screened = ends.heads.sizes(grid.heads).outer(ends.tails.sizes(grid.tails)).flatten()
        self._pools = Pools(pool, score - offset, screened)

    def test(self, head: Tensor, tail: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
        """Each pair's mean score under the null, and its p-value."""
        pool, offset = self._locate(head, tail)
        return self._pools.mean[pool] + offset, self._pools.p_value(pool, score - offset)

    def _locate(self, head: Tensor, tail: Tensor) -> tuple[Tensor, Tensor]:
        head, tail, pool = self.ends.place(head, tail)
        return pool, self._offsets[0][head] + self._offsets[1][tail]


def _regress(ends: Ends, head: Tensor, tail: Tensor, score: Tensor) -> list[Tensor]:
    """``u · profile`` for every head, and ``v · profile`` for every tail."""
    head, tail, pool = ends.place(head, tail)
    sizes = pool.bincount()
    score = score - (score.new_zeros(len(sizes)).index_add(0, pool, score) / sizes)[pool]
    widths = [end.profile.size(1) for end in ends]
    gram = torch.eye(sum(widths)).to(score) * _RIDGE * max(len(score), 1)
    moment = score.new_zeros(sum(widths))
    for h, t, y in zip(*(column.split(_ROWS) for column in (head, tail, score))):
        x = torch.cat([ends.heads.profile[h], ends.tails.profile[t]], dim=1).double()
        gram, moment = gram + x.T @ x, moment + x.T @ y
    slopes = torch.linalg.solve(gram, moment).split(widths)
    return [end.profile.double() @ slope for end, slope in zip(ends, slopes)]


class Permutations:
    """Plans the permuted graphs, and the sample of each grid that is scored on each of them."""

    def __init__(self, grids: Sequence[Grid], count: int, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed)
        self.grids, self.seeds = grids, [draw_seed(generator) for _ in range(count)]
        self.ends = [
            Ends(
                DegreeClasses(grid.graph, grid.relation, grid.heads, generator),
                DegreeClasses(grid.graph, grid.inverse, grid.tails, generator),
            )
            for grid in grids
        ]

    @property
    def queries(self) -> int:
        """About how many queries :meth:`nulls` asks."""
        samples = (ends.sample(grid, grid.graph, 0) for ends, grid in zip(self.ends, self.grids))
        return len(self.seeds) * sum(map(tile_queries, samples))

    def nulls(self, scorer: Scorer) -> list[Null]:
        """Score the samples with the model's weights as they are; one null for each grid."""
        real = scorer.agent.graph
        agent = copy.deepcopy(scorer.agent, {id(real): real})
        samples: list[list[tuple[Tensor, ...]]] = [[] for _ in self.grids]
        for turn, seed in enumerate(self.seeds):
            agent.graph = Graph(real.schema, swap_edges(real.csr, seed), real.names, real.x)
            agent.refresh()
            for grid, ends, found in zip(self.grids, self.ends, samples):
                sample = ends.sample(grid, agent.graph, turn)
                for pairs in every_score(replace(scorer, agent=agent), sample):
                    found.append((pairs.head, pairs.tail, pairs.score(agent)))
        return [
            Null(ends, grid, *map(torch.cat, zip(*found)))
            for ends, grid, found in zip(self.ends, self.grids, samples)
        ]
