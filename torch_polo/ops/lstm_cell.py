"""An LSTM cell whose gates are sums of gathered rows."""

from typing import Any

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect, expect_index, float_dtype
from torch_polo.ops.first_order import first_order
from torch_polo.ops.precision import full_precision
from torch_polo.ops.registry import define
from torch_polo.ops.rows import add_rows

# A `[m, 4 * dim]` tensor, and the row that each of `n` walks takes; `None` for row by row.
Term = tuple[Tensor, Tensor | None]


def lstm_cell(terms: list[Term], previous: Tensor, parent: Tensor) -> tuple[Tensor, Tensor]:
    """Take one LSTM step for ``n`` walks.

    Args:
        terms: What the gates are the sum of, in the order of :class:`torch.nn.LSTMCell`.
        previous: ``[p, dim]`` cell states.
        parent: ``[n]``, each walk's row of ``previous``.

    Returns:
        The new hidden and cell states, both ``[n, dim]``.
    """
    index = [None if rows is None else as_index("index", rows) for _, rows in terms]
    tables = (full_precision(table) for table, _ in terms)
    return _Cell.apply(full_precision(previous), as_index("parent", parent), index, *tables)


class _Cell(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, previous: Tensor, parent: Tensor, index: list[Tensor | None], *terms: Tensor
    ) -> tuple[Tensor, Tensor]:
        own = torch.arange(len(parent), device=parent.device)
        rows = torch.stack([own if rows is None else rows for rows in index])
        hidden, cell, gates = _forward(list(terms), rows, previous, parent)
        ctx.index, ctx.sizes = index, [len(term) for term in terms]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(gates, previous, parent, cell)
        return hidden, cell

    @staticmethod
    @first_order
    def backward(ctx: Any, grad_hidden: Tensor | None, grad_cell: Tensor | None) -> Any:
        gates, previous, parent, cell = ctx.saved_tensors
        grad_hidden = torch.zeros_like(cell) if grad_hidden is None else grad_hidden
        grad, grad_previous = _backward(gates, previous, parent, cell, grad_hidden, grad_cell)
        terms = [grad if i is None else add_rows(i, grad, n) for i, n in zip(ctx.index, ctx.sizes)]
        return add_rows(parent, grad_previous, len(previous)), None, None, *terms


def _expect_previous(previous: Tensor, parent: Tensor) -> None:
    expect("previous", previous, float_dtype(previous), None, None)
    expect_index("parent", parent, 0, len(previous), None)


def _check(terms: list[Tensor], index: Tensor, previous: Tensor, parent: Tensor) -> None:
    _expect_previous(previous, parent)
    expect("index", index, torch.int64, len(terms) or -1, len(parent))
    for term, rows in zip(terms, index):
        expect("terms", term, previous.dtype, None, 4 * previous.size(1))
        expect_index("index", rows, 0, len(term), None)


def _reference(
    terms: list[Tensor], index: Tensor, previous: Tensor, parent: Tensor
) -> tuple[Tensor, ...]:
    i, f, g, o = torch.stack([term[rows] for term, rows in zip(terms, index)]).sum(0).chunk(4, 1)
    i, f, g, o = i.sigmoid(), f.sigmoid(), g.tanh(), o.sigmoid()
    cell = f * previous[parent] + i * g
    return o * cell.tanh(), cell, torch.cat([i, f, g, o], dim=1)


def _fake(previous: Tensor, parent: Tensor, *factors: int) -> tuple[Tensor, ...]:
    return tuple(previous.new_empty(parent.size(0), by * previous.size(1)) for by in factors)


def _check_backward(gates: Tensor, previous: Tensor, parent: Tensor, *rows: Tensor | None) -> None:
    _expect_previous(previous, parent)
    expect("gates", gates, previous.dtype, len(parent), 4 * previous.size(1))
    for name, value in zip(("cell", "grad_hidden", "grad_cell"), rows):
        if value is not None:
            expect(name, value, previous.dtype, len(parent), previous.size(1))


def _reference_backward(
    gates: Tensor, previous: Tensor, parent: Tensor, cell: Tensor, dh: Tensor, dc: Tensor | None
) -> tuple[Tensor, Tensor]:
    i, f, g, o = gates.chunk(4, dim=1)
    squashed = cell.tanh()
    dc = dh * o * (1 - squashed.square()) + (0 if dc is None else dc)
    grads = [
        dc * g * i * (1 - i),
        dc * previous[parent] * f * (1 - f),
        dc * i * (1 - g.square()),
        dh * squashed * o * (1 - o),
    ]
    return torch.cat(grads, dim=1), dc * f


_forward = define(
    "lstm_cell(Tensor[] terms, Tensor index, Tensor previous, Tensor parent) "
    "-> (Tensor, Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=lambda terms, index, previous, parent: _fake(previous, parent, 1, 1, 4),
)
_backward = define(
    "lstm_cell_backward(Tensor gates, Tensor previous, Tensor parent, Tensor cell, "
    "Tensor grad_hidden, Tensor? grad_cell) -> (Tensor, Tensor)",
    check=_check_backward,
    reference=_reference_backward,
    fake=lambda gates, previous, parent, *_: _fake(previous, parent, 4, 1),
)
