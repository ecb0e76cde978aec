"""Each candidate's degrees, and how it is joined to its query's source."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.checks import expect_index
from torch_polo.ops.csr import CSR, expect_hidden
from torch_polo.ops.lookup import all_edges, present, visible_degrees, visible_total_degrees
from torch_polo.ops.registry import define


class Description(NamedTuple):
    """All are ``[n, k]``, leave out what a query hides, and are zero for padding."""

    answers: Tensor  # how many queries of this relation the candidate answers
    degree: Tensor  # its edges under all relations
    adjacent: Tensor  # whether an edge of any relation joins it to the source


def describe_candidates(
    csr: CSR, source: Tensor, relation: Tensor, candidates: Tensor, hidden: Tensor
) -> Description:
    """Describe ``[n, k]`` candidates, padded with -1, of queries that hide ``[n, 3]`` triples."""
    return Description(*_op(csr.tensors(), source, relation, candidates, hidden))


def _check(csr: CSR, source: Tensor, relation: Tensor, candidates: Tensor, hidden: Tensor) -> None:
    expect_index("source", source, 0, csr.num_nodes, None)
    expect_index("relation", relation, 0, csr.num_relations, len(source))
    expect_index("candidates", candidates, -1, csr.num_nodes, len(source), None)
    expect_hidden(csr, hidden, len(source))


def _reference(
    csr: CSR, source: Tensor, relation: Tensor, node: Tensor, hidden: Tensor
) -> tuple[Tensor, ...]:
    hidden = present(csr, hidden)
    query, _, edge = all_edges(csr, source, hidden)
    joined = (query * csr.num_nodes + csr.col[edge]).sort().values
    wanted = torch.arange(len(node), device=node.device)[:, None] * csr.num_nodes + node
    adjacent = torch.searchsorted(joined, wanted, right=True) > torch.searchsorted(joined, wanted)
    own = hidden[:, None]
    return (
        visible_degrees(csr, node, csr.inverse[relation, None], own),
        visible_total_degrees(csr, node, own),
        adjacent & (node >= 0),
    )


_op = define(
    "describe_candidates(Tensor[] csr, Tensor source, Tensor relation, Tensor candidates, "
    "Tensor hidden) -> (Tensor, Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=lambda csr, source, relation, node, hidden: tuple(
        node.new_empty(node.shape, dtype=dtype) for dtype in (torch.int64, torch.int64, torch.bool)
    ),
)
