"""The largest and the mean of a table's values over the relations that each candidate has."""

import torch
from torch import Tensor

from torch_polo.ops.checks import expect, expect_index
from torch_polo.ops.csr import CSR, expect_hidden
from torch_polo.ops.lookup import present, visible_degrees
from torch_polo.ops.registry import define
from torch_polo.ops.segments import expand_ranges


def pool_relations(
    csr: CSR, candidates: Tensor, hidden: Tensor, table: Tensor, row: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Pool ``table[row, b]`` over the relations ``b`` of which a candidate has a visible edge.

    Args:
        csr: The graph.
        candidates: ``[n, k]`` nodes, padded with -1.
        hidden: ``[n, 3]``, what each query does not see.
        table: ``[rows, relations]``. A negative value leaves that relation out.
        row: ``[n, k]``, each candidate's row of the table.

    Returns:
        The largest value, the mean and their number, all ``[n, k]``; 0 where there is none.
    """
    return _op(csr.tensors(), candidates, hidden, table, row)


def _check(csr: CSR, candidates: Tensor, hidden: Tensor, table: Tensor, row: Tensor) -> None:
    expect_index("candidates", candidates, -1, csr.num_nodes, None, None)
    expect_hidden(csr, hidden, len(candidates))
    expect("table", table, torch.float32, None, csr.num_relations)
    expect_index("row", row, 0, len(table), *candidates.shape)


def _reference(
    csr: CSR, candidates: Tensor, hidden: Tensor, table: Tensor, row: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    node = candidates.flatten()
    slot, segment = expand_ranges(csr.rowptr[node.clamp(min=0)], csr.rowptr[node + 1])
    step, own = csr.rel[segment].long(), present(csr, hidden)[slot // max(candidates.size(1), 1)]
    value = table[row.flatten()[slot], step]
    kept = (value >= 0) & (visible_degrees(csr, node[slot], step, own) > 0)
    zeros, slot, value = table.new_zeros(len(node)), slot[kept], value[kept]
    largest = zeros.scatter_reduce(0, slot, value, "amax")
    count = slot.bincount(minlength=len(node)).to(zeros)
    mean = zeros.index_add(0, slot, value) / count.clamp(min=1)
    return largest.view_as(candidates), mean.view_as(candidates), count.view_as(candidates)


_op = define(
    "pool_relations(Tensor[] csr, Tensor candidates, Tensor hidden, Tensor table, Tensor row) "
    "-> (Tensor, Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=lambda csr, node, hidden, table, row: tuple(table.new_empty(node.shape) for _ in range(3)),
)
