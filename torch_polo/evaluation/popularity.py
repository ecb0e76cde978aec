"""The baseline that any model must beat: ranking by how often each node answers the relation."""

import torch
from torch import Tensor

from torch_polo.graph import Graph
from torch_polo.graph.statistics import may_answer
from torch_polo.nn.queries import Queries
from torch_polo.ops import CSR, find_edges
from torch_polo.ops.lookup import degrees, neighbours, visible_degrees

_BATCH = 1024  # queries whose known answers are listed at once


def is_bare(csr: CSR, queries: Queries) -> Tensor:
    """``[n]``: whether each query's source has no edge of its relation, its own aside."""
    return visible_degrees(csr, queries.source, queries.relation, queries.hidden(csr)) == 0


def popularity_ranks(graph: Graph, queries: Queries, known: CSR) -> Tensor:
    """Each answer's filtered rank among all nodes of its type, by their number of such edges.

    Ties take the mean rank, and a query with an unknown part is a miss. Rivals are counted in the
    sorted degrees, so the cost does not grow with queries times nodes.
    """
    csr = graph.csr
    ranks = torch.full((queries.size,), torch.inf, dtype=torch.float64, device=graph.device)
    complete = (queries.triples() >= 0).all(1)
    for relation in queries.relation[complete].unique():
        low, high = (int(end) for end in graph.answer_range(relation))
        popularity = degrees(
            csr, torch.arange(low, high, device=graph.device), csr.inverse[relation]
        )
        ordered = popularity.sort().values
        for index in (complete & (queries.relation == relation)).nonzero()[:, 0].split(_BATCH):
            part = queries.select(index)
            own = visible_degrees(csr, part.answer, csr.inverse[relation], part.hidden(csr))
            below, not_above = (torch.searchsorted(ordered, own, right=r) for r in (False, True))
            rank = 1 + (len(ordered) - not_above) + (not_above - below).double() / 2
            owner, node = _filtered(graph, part, known)
            inside = (low <= node) & (node < high)
            owner, theirs = owner[inside], popularity[node[inside] - low]
            ahead = (theirs > own[owner]) + (theirs == own[owner]).double() / 2
            ranks[index] = rank.index_add(0, owner, ahead, alpha=-1)
    return ranks


def _filtered(graph: Graph, queries: Queries, known: CSR) -> tuple[Tensor, Tensor]:
    """The nodes that are no rivals, each once, as (query, node). ``known`` holds the answers."""
    source, relation = queries.source, queries.relation
    owner, node = neighbours(known, source, relation)
    new = find_edges(graph.csr, source[owner], relation[owner], node) < 0
    # Where a relation has no loops in the graph, only `known` can hold one.
    barred = ~may_answer(graph, source, relation, source)
    barred &= find_edges(known, source, relation, source) < 0
    parts = (
        (owner[new], node[new]),
        neighbours(graph.csr, source, relation),
        (barred.nonzero()[:, 0], source[barred]),
    )
    owner, node = map(torch.cat, zip(*parts))
    return owner, node
