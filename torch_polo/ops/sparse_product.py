"""Products of a sparse feature matrix, whose entries are pairs of numbers, with its weights."""

import torch
from torch import Tensor

from torch_polo.ops.checks import expect, expect_range
from torch_polo.ops.registry import define
from torch_polo.ops.segments import pick


def _expect_entries(row: Tensor, column: Tensor, value: Tensor, size: int) -> None:
    expect("row", row, torch.int32, None)
    expect("column", column, torch.int32, len(row))
    expect("value", value, torch.float32, len(row), 2)
    if not 0 <= size < 2**31:
        raise ValueError(f"the result cannot have {size} rows")


def _check(row: Tensor, column: Tensor, value: Tensor, weight: Tensor, num_rows: int) -> None:
    _expect_entries(row, column, value, num_rows)
    expect("weight", weight, torch.float32, None, 2)


def _product(row: Tensor, column: Tensor, value: Tensor, weight: Tensor, num_rows: int) -> Tensor:
    expect_range("row", row, 0, num_rows)
    expect_range("column", column, 0, len(weight))
    first, second = pick(column, *weight.T.contiguous())
    return value.new_zeros(num_rows).index_add_(0, row, first * value[:, 0] + second * value[:, 1])


def _check_backward(row: Tensor, column: Tensor, value: Tensor, grad: Tensor, size: int) -> None:
    _expect_entries(row, column, value, size)
    expect("grad", grad, torch.float32, None)


def _backward(row: Tensor, column: Tensor, value: Tensor, grad: Tensor, size: int) -> Tensor:
    expect_range("row", row, 0, len(grad))
    expect_range("column", column, 0, size)
    # Sums of single numbers are many times faster than sums of rows.
    error = grad.index_select(0, row)
    return torch.stack([grad.new_zeros(size).index_add_(0, column, v * error) for v in value.T], 1)


# out[row[e]] += value[e] . weight[column[e]]
sparse_product = define(
    "sparse_product(Tensor row, Tensor column, Tensor value, Tensor weight, SymInt num_rows) "
    "-> Tensor",
    check=_check,
    reference=_product,
    fake=lambda row, column, value, weight, size: value.new_empty(size),
)

# out[column[e]] += value[e] * grad[row[e]]
sparse_product_backward = define(
    "sparse_product_backward(Tensor row, Tensor column, Tensor value, Tensor grad, "
    "SymInt num_columns) -> Tensor",
    check=_check_backward,
    reference=_backward,
    fake=lambda row, column, value, grad, size: value.new_empty(size, 2),
)
