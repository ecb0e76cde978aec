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
    complete = (queries.triples() >= 0).all(1).nonzero()[:, 0]
    # An ascending key for each segment of an asked relation's inverse: its relation, then its size.
    asked = torch.zeros_like(csr.inverse, dtype=torch.bool)
    asked[csr.inverse[queries.relation[complete]]] = True
    segment, span = asked[csr.rel].nonzero()[:, 0], csr.num_nodes + 1
    sizes = csr.segptr[segment + 1] - csr.segptr[segment]
    keys = (csr.rel[segment].long() * span + sizes).sort().values
    for index in complete.split(_BATCH):
        part = queries.select(index)
        inverse, (low, high) = csr.inverse[part.relation], graph.answer_range(part.relation)
        own = visible_degrees(csr, part.answer, inverse, part.hidden(csr))
        stop = torch.searchsorted(keys, (inverse + 1) * span)
        # How many nodes have at least the answer's degree, and how many have more.
        level, above = stop - torch.searchsorted(keys, inverse * span + torch.stack([own, own + 1]))
        level = level.where(own > 0, high - low)  # nodes without such an edge have no key
        rank = 1 + (level + above).double() / 2
        owner, node = _filtered(graph, part, known)
        inside = (low[owner] <= node) & (node < high[owner])
        owner, theirs = owner[inside], degrees(csr, node[inside], inverse[owner[inside]])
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
