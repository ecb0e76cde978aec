"""Chooses the queries that the ranker is fitted on.

A node is *bare* if it has no edge of the query's relation, like a disease with no known drug.
Hiding one edge seldom leaves a well-known disease bare, so some queries hide a node's every edge of
the relation.
"""

import torch

from torch_polo.evaluation.popularity import is_bare
from torch_polo.nn.queries import Queries
from torch_polo.ops import ALL, CSR
from torch_polo.ops.lookup import degrees
from torch_polo.ops.segments import group_rows, lexsort, rank_in_group

_OFTEN = 0.25


def balanced(queries: Queries, limit: int) -> Queries:
    """At most ``limit`` queries, in an order that gives rare relations more than their share."""
    order = lexsort(queries.relation)
    relation = queries.relation[order]
    place = (rank_in_group(relation) + 1) / relation.bincount()[relation].sqrt()
    return queries.select(order[place.argsort(stable=True)[:limit]])


def with_bare_source(csr: CSR, queries: Queries, limit: int) -> Queries:
    """One query for each source with several answers, which hides them all.

    Relations whose queries are often bare as they stand need none.
    """
    share = is_bare(csr, queries).float()
    often = share.new_zeros(csr.num_relations).index_add_(0, queries.relation, share - _OFTEN) > 0
    queries = queries.select(~often[queries.relation])
    _, first = group_rows(queries.relation, queries.source)
    queries = queries.select(first.sort().values)
    queries = balanced(queries.select(degrees(csr, queries.source, queries.relation) > 1), limit)
    whole = torch.stack([queries.source, queries.relation, torch.full_like(queries.source, ALL)], 1)
    return Queries(queries.source, queries.relation, queries.answer, whole)


def with_bare_answer(csr: CSR, queries: Queries, limit: int) -> Queries:
    """One query for each answer with several sources, which hides the answer from them all."""
    turned = Queries(queries.answer, csr.inverse[queries.relation], queries.source)
    turned = with_bare_source(csr, turned.select(queries.source != queries.answer), limit)
    return Queries(turned.answer, csr.inverse[turned.relation], turned.source, turned.withheld)
