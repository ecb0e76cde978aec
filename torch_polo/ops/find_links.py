"""The visible edges, of any relation, that join each source directly to its candidates."""

import torch
from torch import Tensor

from torch_polo.ops.checks import expect_index
from torch_polo.ops.csr import CSR, expect_hidden
from torch_polo.ops.lookup import find_edges, is_hidden
from torch_polo.ops.registry import define, unknown_size
from torch_polo.ops.segments import blocks, expand_ranges

_BLOCK = 2**20  # lookups that the PyTorch form makes at once


def find_links(
    csr: CSR, source: Tensor, candidates: Tensor, hidden: Tensor
) -> tuple[Tensor, Tensor]:
    """List the edges ``relation(source, candidate)``, query by query.

    Args:
        csr: The graph.
        source: ``[n]`` nodes.
        candidates: ``[n, k]`` nodes, padded with -1.
        hidden: ``[n, 3]``, what each query does not see.

    Returns:
        For each edge, its candidate's place in the flattened ``[n, k]``, and its relation.
    """
    return _op(csr.tensors(), source, candidates, hidden)


def _check(csr: CSR, source: Tensor, candidates: Tensor, hidden: Tensor) -> None:
    expect_index("source", source, 0, csr.num_nodes, None)
    expect_index("candidates", candidates, -1, csr.num_nodes, len(source), None)
    expect_hidden(csr, hidden, len(source))


def _reference(csr: CSR, source: Tensor, node: Tensor, hidden: Tensor) -> tuple[Tensor, ...]:
    query, segment = expand_ranges(csr.rowptr[source], csr.rowptr[source + 1])
    found, width = [], node.size(1)
    for part in blocks(torch.full_like(query, width), _BLOCK):
        own, relation = query[part], csr.rel[segment[part]].long()
        is_edge = find_edges(csr, source[own, None], relation[:, None], node[own]) >= 0
        row, place = is_edge.nonzero().unbind(1)
        own, relation = own[row], relation[row]
        seen = ~is_hidden(csr, hidden[own], source[own], relation, node[own, place])
        found.append(((own * width + place)[seen], relation[seen]))
    return tuple(map(torch.cat, zip(*found)))


def _fake(csr: CSR, source: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
    size = unknown_size()
    return source.new_empty(size), source.new_empty(size)


_op = define(
    "find_links(Tensor[] csr, Tensor source, Tensor candidates, Tensor hidden) -> (Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=_fake,
)
