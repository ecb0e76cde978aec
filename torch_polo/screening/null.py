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
from torch_polo.screening.exact import Scored, every_pair, exact_queries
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

    def place(self, pairs: Scored) -> tuple[Tensor, Tensor, Tensor]:
        """Each pair's place among the heads, among the tails, and among the pools."""
        head, tail = self.heads.index(pairs.head), self.tails.index(pairs.tail)
        return head, tail, self.heads.label[head] * self.tails.count + self.tails.label[tail]


class Null:
    """The log-odds that degree alone gives the pairs of one relation::

        logit(h, t) = u · profile(h) + v · profile(t) + e

    The first two terms, fitted by least squares, allow for the degrees that differ within a class.
    The distribution of ``e`` is that of the pair's pool (Himmelstein et al. 2023).

    Args:
        ends: The classes.
        samples: Pairs that were scored on permuted graphs.
    """

    def __init__(self, ends: Ends, samples: Scored) -> None:
        self.ends, count = ends, ends.heads.count * ends.tails.count
        finite = samples.logit.isfinite()
        head, tail, pool = (t[finite] for t in ends.place(samples))
        logit = samples.logit[finite].double()
        sizes = pool.bincount(minlength=count).clamp(min=1)
        logit = logit - (logit.new_zeros(count).index_add(0, pool, logit) / sizes)[pool]

        widths = [end.profile.size(1) for end in ends]
        gram = torch.eye(sum(widths)).to(logit) * _RIDGE * max(len(logit), 1)
        moment = logit.new_zeros(sum(widths))
        for h, t, y in zip(*(column.split(_ROWS) for column in (head, tail, logit))):
            x = torch.cat([ends.heads.profile[h], ends.tails.profile[t]], dim=1).double()
            gram, moment = gram + x.T @ x, moment + x.T @ y
        slopes = torch.linalg.solve(gram, moment).split(widths)
        self._offsets = [end.profile.double() @ slope for end, slope in zip(ends, slopes)]

        pool, offset = self._locate(samples)
        self._pools = Pools(pool, samples.logit - offset, count)

    def test(self, pairs: Scored) -> tuple[Tensor, Tensor]:
        """Each pair's mean log-odds under the null, and its p-value."""
        pool, offset = self._locate(pairs)
        return self._pools.mean[pool] + offset, self._pools.p_value(pool, pairs.logit - offset)

    def _locate(self, pairs: Scored) -> tuple[Tensor, Tensor]:
        head, tail, pool = self.ends.place(pairs)
        return pool, self._offsets[0][head] + self._offsets[1][tail]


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
        return len(self.seeds) * sum(map(exact_queries, samples))

    def nulls(self, scorer: Scorer) -> list[Null]:
        """Score the samples with the model's weights as they are; one null for each grid."""
        real = scorer.agent.graph
        agent = copy.deepcopy(scorer.agent, {id(real): real})
        samples: list[list[Scored]] = [[] for _ in self.grids]
        for turn, seed in enumerate(self.seeds):
            agent.graph = Graph(real.schema, swap_edges(real.csr, seed), real.names, real.x)
            agent.refresh()
            for grid, ends, found in zip(self.grids, self.ends, samples):
                sample = ends.sample(grid, agent.graph, turn)
                found += every_pair(replace(scorer, agent=agent), sample)
        return [
            Null(ends, Scored(*map(torch.cat, zip(*found))))
            for ends, found in zip(self.ends, samples)
        ]
