"""A weighted sample that stands for all pairs without an edge.

The few pairs that score well matter most, and a uniform sample would hold none. So each step below
prefers what is likely, and divides a pair's weight by its chance of being kept (Horvitz and
Thompson 1952). Sums over the sample are then unbiased.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.calibration.ends import End, expected_edges
from torch_polo.calibration.search import Search
from torch_polo.graph import Graph
from torch_polo.graph.statistics import may_answer
from torch_polo.nn.queries import Queries
from torch_polo.ops import CSR, find_edges
from torch_polo.ops.find_in_rows import find_in_rows
from torch_polo.ops.lookup import degrees
from torch_polo.ops.random import systematic_sample
from torch_polo.ops.segments import group_rows, lexsort, pick
from torch_polo.walk.overlap import side_by_side

_LISTED, _UNLISTED = 192, 16  # the candidates that are drawn for a query
_TEMPER = 0.7  # the power of a likelihood by which it is drawn; under 1, in case it is wrong
_USUAL_TOTAL = 4  # of those powers over a shortlist. An error in it only adds variance
_LEAST_SHARE = 0.1  # of a pair's weight, as guessed before its far end is asked


def sample_non_edges(
    search: Search, relations: Tensor, known: CSR, size: int, generator: torch.Generator
) -> tuple[Tensor, End, End, Tensor]:
    """Draw ``size`` queries, candidates for them, and ``size`` queries back from the candidates.

    Args:
        search: The scorer.
        relations: The query relations, with their inverses.
        known: True edges that the graph lacks. They are left out, as are the graph's.
        size: The most queries to search in each of the two directions.
        generator: On the CPU.

    Returns:
        Each pair's relation (perhaps an inverse), its two ends, and how many pairs it stands for.
    """
    graph, inverse = search.graph, search.graph.csr.inverse
    queries, weight, density = _draw_queries(graph, relations, size, generator)
    own = degrees(graph.csr, queries.source, queries.relation)
    lacking = float(weight @ expected_edges(graph, queries.relation, own).double())
    routes = _Routes(density, size / max(lacking, 1))
    row, node, times, score, log_norm = _draw_candidates(search, queries, generator)
    source, relation, weight = queries.source[row], queries.relation[row], weight[row] * times
    usable = may_answer(graph, source, relation, node)
    for edges in graph.csr, known:
        usable &= find_edges(edges, source, relation, node) < 0

    # Until the far end is asked, suppose that it gives the pair the same rate.
    there = End.of(graph, source, relation, score, log_norm)
    guess = End.of(graph, node, inverse[relation], score, log_norm)
    guess = guess._replace(score=score + (there.expected / guess.expected).log())
    share = routes.share(there, guess).clamp(min=_LEAST_SHARE)
    need = (weight * usable * share * _log_rate(there).exp()).square()
    back, first = group_rows(relation, node)
    chance = _chances(need.new_zeros(len(first)).index_add(0, back, need).sqrt(), size)
    kept = usable & _draw(chance, relation[first], generator)[back]
    source, relation, node, weight = (
        t[kept] for t in (source, relation, node, weight / chance[back])
    )
    forth, back_again = Queries(source, relation, node), Queries(node, inverse[relation], source)
    there, here = End(*(column[kept] for column in there)), search.listed_end(back_again)
    weight = weight * routes.share(there, here)
    tasks = partial(search.completed, forth, there), partial(search.completed, back_again, here)
    there, here = side_by_side(tasks, graph.device)
    return relation, there, here, weight


class _Routes(NamedTuple):
    """Either end could draw a pair. They split its weight by their chances of doing so.

    This is the balance heuristic of Veach and Guibas (1995). Any split leaves the sums unbiased,
    and a better one lowers their variance.
    """

    density: float  # the chance of a query whose source is expected to lack one edge
    back_density: float  # the chance of a query back, for each unit of the pair's rate

    def share(self, ours: End, theirs: End) -> Tensor:
        """The part of a pair's weight that counts where it was drawn from our end."""
        own, other = self._reach(ours, theirs), self._reach(theirs, ours)
        return own / (own + other)

    def _reach(self, near: End, far: End) -> Tensor:
        """About the chance of drawing the near query, this candidate, and the query back.

        Many sources list a hub, so its query back is nearly sure. From a hub's end, the query back
        is drawn only for a likely pair.
        """
        query, opposite = (
            (self.density * end.expected.double() ** _TEMPER).clamp(max=1) for end in (near, far)
        )
        listed = _LISTED / _USUAL_TOTAL * (_TEMPER * near.log_share(1.0)).exp()
        forth = query * listed.where(near.score > -torch.inf, _UNLISTED / near.rivals).clamp(max=1)
        for_its_rate = self.back_density * _log_rate(near).exp()
        return forth.minimum(forth * (opposite / query).square() + for_its_rate)


def _log_rate(end: End) -> Tensor:
    return (end.log_share(1.0) + end.expected.log()).double()


def _draw_queries(
    graph: Graph, relations: Tensor, size: int, generator: torch.Generator
) -> tuple[Queries, Tensor, float]:
    """Distinct queries, their weights, and the chance of one whose source is expected to lack 1.

    Bare sources are many, so they are drawn as blocks.
    """
    csr = graph.csr
    segment = torch.isin(csr.rel.long(), relations).nonzero()[:, 0]
    low, high = graph.answer_range(csr.inverse[relations])
    relation = torch.cat([csr.rel[segment].long(), relations])
    first = torch.cat([torch.searchsorted(csr.rowptr, segment, right=True) - 1, low])
    degree = torch.cat([csr.segptr[segment + 1] - csr.segptr[segment], torch.zeros_like(low)])
    count = torch.cat([torch.ones_like(segment), high - low])
    # In this order, equal strides give each relation and each degree its due.
    relation, first, degree, count = pick(lexsort(relation, degree), relation, first, degree, count)
    mass = expected_edges(graph, relation, degree).double() ** _TEMPER
    chance = _chances(mass, size, count)
    stop = (chance * count).cumsum(0)
    point = torch.arange(size, device=stop.device) + _uniform((), generator, stop)
    point = point[point < stop[-1]]
    item = torch.searchsorted(stop, point, right=True)
    place = (count[item] - (stop[item] - point) / chance[item]).long()
    source = first[item] + place.clamp(min=0).minimum(count[item] - 1)
    kept = degrees(csr, source, relation[item]) == degree[item]
    queries = Queries(source, relation[item], torch.full_like(source, -1))
    return queries.select(kept), 1 / chance[item][kept], float((chance / mass).max())


def _draw_candidates(search: Search, queries: Queries, generator: torch.Generator) -> list[Tensor]:
    """Columns of query, candidate, weight, score (-inf if not yet known) and log norm."""
    low, high = search.graph.answer_range(queries.relation)
    start = _uniform((queries.size, 1), generator, low)
    spread = (
        torch.arange(_UNLISTED, device=low.device) + _uniform(start.shape, generator, low)
    ) / _UNLISTED
    others = low[:, None] + (spread * (high - low)[:, None]).long()

    def use(index: Tensor, node: Tensor, score: Tensor) -> list[Tensor]:
        node, log_norm = node.masked_fill(score == -torch.inf, -1), score.logsumexp(1)
        rivals = (high - low)[index, None]
        likely = ((score.double().softmax(1) + 1 / rivals) ** _TEMPER).where(node >= 0, 0)
        chance = _chances(likely, _LISTED)
        row, place = systematic_sample(chance, start[index]).nonzero(as_tuple=True)
        listed = row, node[row, place], 1 / chance[row, place], score[row, place]
        is_new = find_in_rows(node, others[index].where(rivals > 0, -1), search.graph.num_nodes) < 0
        is_new &= rivals > 0
        row, place = is_new.nonzero(as_tuple=True)
        times, unknown = rivals[row, 0].double() / _UNLISTED, score.new_full(row.shape, -torch.inf)
        row, *rest = map(torch.cat, zip(listed, (row, others[index][row, place], times, unknown)))
        return [column.cpu() for column in (index[row], *rest, log_norm[row])]

    none = [low[:0], low[:0], start[:0, 0], start[:0, 0].float(), start[:0, 0].float()]
    found = [[column.cpu() for column in none], *search.shortlists(queries, use)]
    return [torch.cat(part).to(low.device) for part in zip(*found)]


def _chances(mass: Tensor, size: int, count: Tensor | int = 1) -> Tensor:
    """Chances that go as ``mass`` up to 1, and add up to at most ``size`` along the last axis."""
    full = torch.zeros_like(mass, dtype=torch.bool)
    while True:
        left = size - (full * count).sum(-1, keepdim=True)
        rest = (mass * count * ~full).sum(-1, keepdim=True)
        chance = (mass * left / rest.clamp(min=1e-300)).masked_fill(full, 1)
        if not (chance > 1).any():
            return chance
        full |= chance > 1


def _draw(chance: Tensor, relation: Tensor, generator: torch.Generator) -> Tensor:
    order = lexsort(relation, chance)  # so that the sample has its due of each relation and level
    return systematic_sample(chance[order], _uniform((), generator, chance))[order.argsort()]


def _uniform(shape: tuple[int, ...], generator: torch.Generator, like: Tensor) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64).to(like.device)
