"""Scores pairs from both ends, in batches, on one process or on all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor
from tqdm import tqdm

from torch_polo import distributed
from torch_polo.evidence.gather import Shortlist
from torch_polo.methods import Method
from torch_polo.methods.base import Scores
from torch_polo.nn.queries import Queries
from torch_polo.ops.segments import rank_in_group
from torch_polo.walk.batches import batches, map_batches, map_shared

T = TypeVar("T")


@dataclass(frozen=True)
class Scorer:
    """An agent's queries, each of one relation. Every process gets every result."""

    agent: Method
    bar: tqdm  # counts queries
    shared: bool  # whether all processes run this very screen

    def log_norms(self, source: Tensor, relation: int) -> Tensor:
        """``[n]``: each query's log-sum-exp over its usual shortlist."""
        parts = self.batches(len(source), 2 * self.agent.options.num_candidates)
        found = self.map(lambda part: self.agent.log_norms(_ask(source[part], relation)), parts)
        return torch.cat(found)

    def shortlists(self, source: Tensor, relation: int) -> Scores:
        """One batch's usual candidates, without those that the graph has."""
        wanted = Shortlist(self.agent.options.num_candidates)
        return self.agent.score(_ask(source, relation), wanted, False)

    def matrix(self, source: Tensor, relation: int, nodes: Tensor) -> Tensor:
        """``[n, m]``: the score of each of ``m`` nodes for each query."""

        def work(part: Tensor) -> Tensor:
            return self._given(source[part], relation, nodes.expand(len(part), -1))

        return torch.cat(self.map(work, self.batches(len(source), len(nodes))))

    def pairs(self, source: Tensor, relation: int, node: Tensor) -> Tensor:
        """``[n]``: the score of ``node[i]`` for ``source[i]``. A source is searched from once."""
        distinct, query, counts = source.unique(return_inverse=True, return_counts=True)
        # Queries with about as many candidates share a batch, so that little of it is padding.
        counts, by_count = counts.sort(descending=True, stable=True)
        distinct, (query, order) = distinct[by_count], by_count.argsort()[query].sort(stable=True)
        column, node, parts, start = rank_in_group(query), node[order], [], 0
        while start < len(distinct):
            size = self.agent.batch_size(int(counts[start]))
            parts.append(torch.arange(start, min(start + size, len(distinct)), device=node.device))
            start += size
        ends = counts.cumsum(0)

        def work(part: Tensor) -> Tensor:
            own = slice(int(ends[part[0]] - counts[part[0]]), int(ends[part[-1]]))
            place = query[own] - part[0], column[own]
            given = node.new_full((len(part), int(counts[part[0]])), -1).index_put(place, node[own])
            return self._given(distinct[part], relation, given)[place]

        return torch.cat(self.map(work, parts))[order.argsort()]

    def logit(self, relation: int, *scores_and_norms: Tensor) -> Tensor:
        """The calibrated log-odds, from the tail query's score and norm, then the head query's."""
        return self.agent.calibration.logit(
            self.agent.relations.new_tensor(relation), *scores_and_norms
        )

    def batches(self, count: int, candidates: int) -> list[Tensor]:
        """Split the indices of some queries, so that every process has a share."""
        share = -(-count // (distributed.world()[1] if self.shared else 1))
        size = min(self.agent.batch_size(candidates), max(share, 1))
        return batches(count, size, self.agent.graph.device)

    def map(self, work: Callable[[Tensor], T], parts: Sequence[Tensor]) -> list[T]:
        """Do ``work`` on each batch."""

        def counted(part: Tensor) -> T:
            found = work(part)
            self.bar.update(len(part))
            return found

        before = self.bar.n
        if not self.shared:
            return map_batches(counted, parts, None)
        found = map_shared(counted, parts, torch.empty(0), None)
        self.bar.update(before + sum(map(len, parts)) - self.bar.n)
        return found

    def _given(self, source: Tensor, relation: int, given: Tensor) -> Tensor:
        """``[n, g]`` scores in the order of ``given``, which has no repeats but its padding."""
        found = self.agent.score(_ask(source, relation), Shortlist(0, given, False), False)
        node, order = found.node.sort(dim=1)
        place = torch.searchsorted(node, given.contiguous()).clamp(max=node.size(1) - 1)
        score = found.score.gather(1, order.gather(1, place))
        return score.masked_fill(node.gather(1, place) != given, -torch.inf)


def _ask(source: Tensor, relation: int) -> Queries:
    return Queries(source, torch.full_like(source, relation), torch.full_like(source, -1))
