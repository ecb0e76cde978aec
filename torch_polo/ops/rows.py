"""Sums and Adam steps over the touched rows of an embedding table."""

from typing import Any

import torch
from torch import Tensor

from torch_polo.limits import MAX_NODES
from torch_polo.ops.checks import as_index, expect, expect_index, float_dtype
from torch_polo.ops.first_order import first_order
from torch_polo.ops.precision import full_precision
from torch_polo.ops.registry import define, unknown_size


def _check_sum(ids: list[Tensor], values: list[Tensor], table_rows: int) -> None:
    if not values or len(ids) != len(values) or not 0 <= table_rows <= MAX_NODES:
        raise ValueError("sum_rows needs as many ids as values, at least one, and a table size")
    for index, block in zip(ids, values):
        expect_index("ids", index, 0, table_rows, None)
        expect("values", block, float_dtype(values[0]), len(index), values[0].size(-1))


def _sum(ids: list[Tensor], values: list[Tensor], table_rows: int) -> tuple[Tensor, Tensor]:
    distinct, slot = torch.cat(ids).unique(return_inverse=True)
    sums = values[0].new_zeros(len(distinct), values[0].size(1))
    return distinct, sums.index_add_(0, slot, torch.cat(values))


def _fake_sum(ids: list[Tensor], values: list[Tensor], table_rows: int) -> tuple[Tensor, Tensor]:
    size = unknown_size()
    return ids[0].new_empty(size), values[0].new_empty(size, values[0].size(1))


# Adds up the rows that share an id, and gives the distinct ids in ascending order.
sum_rows = define(
    "sum_rows(Tensor[] ids, Tensor[] values, int table_rows) -> (Tensor, Tensor)",
    check=_check_sum,
    reference=_sum,
    fake=_fake_sum,
)


def _check_adam(weight: Tensor, mean: Tensor, square: Tensor, *rest: Any) -> None:
    ids, grad = rest[:2]
    dtype = float_dtype(weight)
    expect("weight", weight, dtype, None, None)
    for name, table in ("weight", weight), ("mean", mean), ("square", square):
        expect(name, table, dtype, *weight.shape)
        if not table.is_contiguous():
            raise ValueError(f"{name} must be contiguous")
    expect_index("ids", ids, 0, len(weight), None)
    expect("grad", grad, dtype, len(ids), weight.size(1))


def _adam(weight: Tensor, mean: Tensor, square: Tensor, *rest: Any) -> None:
    ids, grad, scale, step_size, beta1, beta2, eps = rest
    mean[ids] = mean[ids].lerp(scale * grad, 1 - beta1)
    square[ids] = square[ids].lerp((scale * grad).square(), 1 - beta2)
    weight[ids] -= step_size * mean[ids] / (square[ids].sqrt() + eps)


# A step of Adam, in place, with the gradient `scale * grad` on the distinct rows `ids`.
adam_rows = define(
    "adam_rows(Tensor(a!) weight, Tensor(b!) mean, Tensor(c!) square, Tensor ids, Tensor grad, "
    "float scale, float step_size, float beta1, float beta2, float eps) -> ()",
    check=_check_adam,
    reference=_adam,
    fake=lambda *_: None,
)


def add_rows(ids: Tensor, values: Tensor, table_rows: int) -> Tensor:
    """:func:`sum_rows` as a dense ``[table_rows, dim]`` tensor."""
    distinct, sums = sum_rows([ids], [values], table_rows)
    if len(distinct) == table_rows:
        return sums
    return sums.new_zeros(table_rows, sums.size(1)).index_copy_(0, distinct, sums)


class _Take(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, ids: Tensor) -> Tensor:
        ctx.ids, ctx.table_rows = ids, len(table)
        return table.index_select(0, ids)

    @staticmethod
    @first_order
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return add_rows(ctx.ids, grad, ctx.table_rows), None


def take_rows(table: Tensor, ids: Tensor) -> Tensor:
    """``table[ids]``, with a backward pass that is faster and repeats exactly."""
    table, ids = full_precision(table), as_index("ids", ids)
    has_gradient = table.requires_grad and torch.is_grad_enabled()
    return _Take.apply(table, ids) if has_gradient else table.index_select(0, ids)
