"""A weighted sample that stands for all pairs without an edge.

The few pairs that score well matter most, and a uniform sample would hold none. So each step below
prefers what is likely, and divides a pair's weight by its chance of being kept (Horvitz and
Thompson 1952). Sums over the sample are then unbiased.
"""

import torch
from torch import Tensor

from torch_polo.calibration.ends import End, expected_edges
from torch_polo.calibration.search import Search
from torch_polo.graph import Graph
from torch_polo.graph.statistics import may_answer
from torch_polo.nn.queries import Queries
from torch_polo.ops import CSR, find_edges
from torch_polo.ops.lookup import degrees
from torch_polo.ops.random import systematic_sample
from torch_polo.ops.segments import group_rows

_LISTED, _UNLISTED = 192, 16  # the candidates that are drawn for a query
_TEMPER = 0.7  # the power of a likelihood by which it is drawn; under 1, in case it is wrong
_USUAL_TOTAL = 4  # of those powers over a shortlist. An error in it only adds variance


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
    row, node, times, score, log_norm = _draw_candidates(search, queries, generator)
    source, relation, weight = queries.source[row], queries.relation[row], weight[row] * times
    rate = _log_rate(End.of(graph, source, relation, score, log_norm))
    usable = may_answer(graph, source, relation, node)
    for edges in graph.csr, known:
        usable &= find_edges(edges, source, relation, node) < 0

    back, first = group_rows(relation, node)
    need = (weight * usable * rate.exp()).square()
    chance = _chances(need.new_zeros(len(first)).index_add(0, back, need).sqrt(), size)
    kept = usable & _draw(chance, generator)[back]
    source, relation, node, score, log_norm, weight = (
        column[kept] for column in (source, relation, node, score, log_norm, weight / chance[back])
    )
    forth, back_again = Queries(source, relation, node), Queries(node, inverse[relation], source)
    there, here = End.of(graph, source, relation, score, log_norm), search.listed_end(back_again)
    # Either end could have drawn the pair. They split its weight by their chances of doing so (the
    # balance heuristic of Veach and Guibas 1995), so a lucky draw from a hub's end counts little.
    ours, theirs = _reach(there, density), _reach(here, density)
    weight = weight * ours / (ours + theirs)
    return relation, search.completed(forth, there), search.completed(back_again, here), weight


def _reach(end: End, density: float) -> Tensor:
    """About the chance that this end's query is drawn, and then this candidate."""
    query = density * end.expected.double() ** _TEMPER
    listed = _LISTED / _USUAL_TOTAL * (_TEMPER * end.log_share(1.0)).exp()
    candidate = listed.where(end.score > -torch.inf, _UNLISTED / end.rivals)
    return query.clamp(max=1) * candidate.clamp(max=1)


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
        is_new = (others[index, :, None] != node[:, None]).all(2) & (rivals > 0)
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


def _draw(chance: Tensor, generator: torch.Generator) -> Tensor:
    order = chance.argsort(stable=True)  # so that the sample has its due of each level
    return systematic_sample(chance[order], _uniform((), generator, chance))[order.argsort()]


def _uniform(shape: tuple[int, ...], generator: torch.Generator, like: Tensor) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64).to(like.device)
