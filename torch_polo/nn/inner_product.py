"""Exact search for the nodes whose vectors have the largest inner product with a query's."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.graph import Graph
from torch_polo.nn.queries import Queries
from torch_polo.ops.linear import linear
from torch_polo.ops.lookup import neighbours

_CHUNK_NODES = 2**14  # bounds the memory of the scores

NodeVectors = Callable[[Tensor], Tensor]  # [m] nodes to [m, channels]


class Found(NamedTuple):
    """What a search gives for ``n`` queries."""

    vector: Tensor  # [n, channels]: the queries' own
    best: Tensor  # [n, k] nodes, best first, padded with -1
    log_total: Tensor  # [n]: the log-sum-exp of all scores

    def log_prob(self, nodes: NodeVectors, candidates: Tensor) -> Tensor:
        """``[n, k]``: the log-softmax of some candidates' scores, at most 0."""
        distinct, which = candidates.clamp(min=0).unique(return_inverse=True)
        score = linear(self.vector, nodes(distinct)).gather(1, which)
        return (score - self.log_total[:, None]).clamp(max=0)

    def ranking(self) -> tuple[Tensor, Tensor]:
        """The best nodes with scores that keep their order, as a scorer returns them."""
        place = torch.arange(self.best.size(1), dtype=torch.float32, device=self.best.device)
        return self.best, (-place).expand_as(self.best).masked_fill(self.best < 0, -torch.inf)


def search(graph: Graph, queries: Queries, vector: Tensor, nodes: NodeVectors, k: int) -> Found:
    """Score every node of the answer's type, but for the graph's other answers to each query."""
    low, high = graph.answer_range(queries.relation)
    query, known = neighbours(graph.csr, queries.source, queries.relation)
    other = known != queries.answer[query]
    query, known = query[other], known[other]
    best, top = low.new_full((queries.size, k), -1), vector.new_full((queries.size, k), -1e30)
    total = vector.new_full((queries.size,), -1e4)
    for start in range(int(low.min()), int(high.max()), _CHUNK_NODES):
        node = torch.arange(start, min(start + _CHUNK_NODES, int(high.max())), device=low.device)
        score = linear(vector, nodes(node))
        if low.max() > start or high.min() <= node[-1]:
            score.masked_fill_((node < low[:, None]) | (node >= high[:, None]), -torch.inf)
        inside = (known >= start) & (known <= node[-1])
        score[query[inside], known[inside] - start] = -torch.inf
        own, column = _top(score, min(k, len(node)))
        top, place = torch.cat([top, own], dim=1).topk(k)
        best = torch.cat([best, column + start], dim=1).gather(1, place)
        # In place, since a second table of this size would take longer to allocate than to fill.
        peak = top[:, :1].clamp(min=-1e4)
        total = total.logaddexp(score.sub_(peak).exp_().sum(1).log_() + peak[:, 0])
    return Found(vector, best, total)


def _top(score: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Each row's ``k`` best, unsorted. They lie in the ``k`` groups with the highest maxima."""
    width, size = score.size(1), int((score.size(1) / max(k, 1)) ** 0.5)
    if size < 4:
        return score.topk(k, sorted=False)
    groups, column = width // size, torch.arange(width, device=score.device)
    peaks = score[:, : size * groups].unflatten(1, (size, groups)).amax(1)
    column, rest = peaks.topk(k, sorted=False)[1], column[size * groups :]
    members = [column + groups * place for place in range(size)]
    column = torch.cat([*members, rest.expand(len(score), -1)], dim=1)
    own, place = score.gather(1, column).topk(k, sorted=False)
    return own, column.gather(1, place)
