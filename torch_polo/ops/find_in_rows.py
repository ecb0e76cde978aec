"""The first place of each wanted id in its own row of a table."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_polo.limits import MAX_NODES
from torch_polo.ops.checks import expect_index
from torch_polo.ops.registry import define


def find_in_rows(table: Tensor, wanted: Tensor, size: int) -> Tensor:
    """Find ``[n, k]`` ids in ``[n, m]`` ids, all under ``size``. Padding, -1, is not found."""
    return _op(table, wanted, size)


def _check(table: Tensor, wanted: Tensor, size: int) -> None:
    if not 0 <= size <= MAX_NODES:
        raise ValueError(f"size must be from 0 to {MAX_NODES:,}, not {size}")
    expect_index("table", table, -1, size, None, None)
    expect_index("wanted", wanted, -1, size, len(table), None)


def _reference(table: Tensor, wanted: Tensor, size: int) -> Tensor:
    ascending, order = pad(table, (0, 1), value=size).sort(dim=1, stable=True)
    place = torch.searchsorted(ascending.contiguous(), wanted.contiguous())
    return order.gather(1, place).where((ascending.gather(1, place) == wanted) & (wanted >= 0), -1)


_op = define(
    "find_in_rows(Tensor table, Tensor wanted, int size) -> Tensor",
    check=_check,
    reference=_reference,
    fake=lambda table, wanted, size: wanted.new_empty(wanted.shape),
)
