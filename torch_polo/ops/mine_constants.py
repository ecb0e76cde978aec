"""Mines rules of the form ``head(X, constant) <= relation(X, end)``."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect_index
from torch_polo.ops.csr import CSR
from torch_polo.ops.lookup import degrees, neighbours
from torch_polo.ops.registry import define, unknown_size
from torch_polo.ops.segments import blocks, expand_ranges, group_rows, lexsort, rank_in_group

_BLOCK = 2**22  # edges that the PyTorch form holds at once


class MinedConstants(NamedTuple):
    """int64 ``[num_rules]`` fields, by query and then best first. See :func:`mine_constants`."""

    query: Tensor
    """The index of the rule's head and constant."""
    relation: Tensor
    """The body's relation."""
    end: Tensor
    """The body's constant, or -1 for any node."""
    support: Tensor
    """The nodes that satisfy body and head."""
    body_count: Tensor
    """The nodes that satisfy the body."""


def mine_constants(
    csr: CSR,
    head: Tensor,
    constant: Tensor,
    *,
    min_support: int = 2,
    min_score: float = 0.0,
    unseen: float = 5.0,
    limit: int | Tensor = 10,
) -> MinedConstants:
    """Find the one-edge bodies that best predict each ``head(X, constant)``.

    A body's score is ``support / (body_count + unseen)``. The head edge itself satisfies no body.

    Args:
        csr: The graph.
        head: ``[n]`` relations.
        constant: ``[n]`` nodes.
        min_support: The lowest support.
        min_score: The lowest score.
        unseen: The failing cases that are added to each body, to mark down the rare ones.
        limit: The most rules for each head and constant, as one number or ``[n]`` of them.

    Example:
        >>> from torch_polo.ops import build_csr
        >>> edges = torch.tensor([[0, 1, 0, 1], [2, 2, 3, 3]])
        >>> csr = build_csr(edges, torch.tensor([0, 0, 1, 1]), 4, torch.tensor([2, 3, 0, 1]))
        >>> found = mine_constants(csr, torch.tensor([0]), torch.tensor([2]))
        >>> found.relation.tolist(), found.end.tolist(), found.support.tolist()
        ([1, 1], [-1, 3], [2, 2])
    """
    head, constant = as_index("head", head), as_index("constant", constant)
    limit = as_index("limit", limit) if isinstance(limit, Tensor) else torch.full_like(head, limit)
    options = min_support, float(min_score), float(unseen), limit
    return MinedConstants(*_op(csr.tensors(), head, constant, *options))


def _check(
    csr: CSR,
    head: Tensor,
    constant: Tensor,
    min_support: int,
    min_score: float,
    unseen: float,
    limit: Tensor,
) -> None:
    expect_index("head", head, 0, csr.num_relations, None)
    expect_index("constant", constant, 0, csr.num_nodes, len(head))
    expect_index("limit", limit, 0, 2**63, len(head))
    if min_support < 1:
        raise ValueError(f"min_support must be at least 1, not {min_support}")
    if not (unseen >= 0 and min_score >= 0):
        raise ValueError(f"unseen and min_score must be 0 or more, not {unseen} and {min_score}")


def _reference(
    csr: CSR,
    head: Tensor,
    constant: Tensor,
    min_support: int,
    min_score: float,
    unseen: float,
    limit: Tensor,
) -> tuple[Tensor, ...]:
    query, member = neighbours(csr, constant, csr.inverse[head])
    cost = torch.zeros_like(head).index_add(0, query, csr.segptr[csr.rowptr].diff()[member])
    parts = [head.new_empty(5, 0)]
    for block in blocks(cost, _BLOCK):
        own = (block.start <= query) & (query < block.stop)
        queries, members = query[own], member[own]
        found = _tally(csr, head, constant, queries, members)
        score = found[3].double() / (found[4].double() + unseen)
        keep = (found[3] >= min_support) & (score >= min_score)
        found = found[:, keep][:, lexsort(found[0, keep], -score[keep])]
        parts.append(found[:, rank_in_group(found[0]) < limit[found[0]]])
    return tuple(row.clone() for row in torch.cat(parts, 1))


def _tally(csr: CSR, head: Tensor, constant: Tensor, query: Tensor, member: Tensor) -> Tensor:
    """The fields of every body that some member satisfies, as ``[5, n]``."""
    owner, segment = expand_ranges(csr.rowptr[member], csr.rowptr[member + 1])
    query, member, relation = query[owner], member[owner], csr.rel[segment].long()
    h, c = head[query], constant[query]
    has_own = (relation == h) | ((relation == csr.inverse[h]) & (member == c))
    start, stop = csr.segptr[segment], csr.segptr[segment + 1]
    owner, edge = expand_ranges(start, stop)
    end = csr.col[edge].long()

    own = torch.cat([has_own & (stop - start == 1), has_own[owner] & (end == c[owner])]).long()
    end = torch.cat([torch.full_like(query, -1), end])
    query, relation = torch.cat([query, query[owner]]), torch.cat([relation, relation[owner]])
    group, first = group_rows(query, relation, end)
    query, relation, end = query[first], relation[first], end[first]
    anywhere = csr.rel.bincount(minlength=csr.num_relations)[relation]
    count = degrees(csr, end, csr.inverse[relation]).where(end >= 0, anywhere)
    support = torch.zeros_like(first).index_add(0, group, 1 - own)
    return torch.stack([query, relation, end, support, count.index_add(0, group, -own)])


def _fake(csr: CSR, head: Tensor, *_: object) -> tuple[Tensor, ...]:
    count = unknown_size()
    return tuple(head.new_empty(count) for _ in MinedConstants._fields)


_op = define(
    "mine_constants(Tensor[] csr, Tensor head, Tensor constant, int min_support, float min_score, "
    "float unseen, Tensor limit) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=_fake,
)
