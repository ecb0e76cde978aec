"""The ranker's work on ``[m, columns]`` dense features, each in one pass and with no temporary."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_polo.ops.checks import expect, expect_index
from torch_polo.ops.registry import define


def join_columns(blocks: Sequence[Tensor], index: Tensor | None = None) -> Tensor:
    """``torch.cat(blocks, dim=1)[index]``. A block may be stored by row or by column."""
    turned = [not block.is_contiguous() for block in blocks]
    return _join(_turn(blocks, turned), turned, index)


def _turn(blocks: Sequence[Tensor], turned: list[bool]) -> list[Tensor]:
    return [block.T if own else block for block, own in zip(blocks, turned)]


def _check_join(blocks: list[Tensor], turned: list[bool], index: Tensor | None) -> None:
    if not blocks or len(turned) != len(blocks):
        raise ValueError("join_columns needs at least one block, and a flag for each")
    for block in blocks:
        expect("blocks", block, torch.float32, None, None)
    sizes = {len(block) for block in _turn(blocks, turned)}
    if len(sizes) > 1:
        raise ValueError("the blocks must have the same number of rows")
    if index is not None:
        expect_index("index", index, 0, sizes.pop(), None)


def _join_reference(blocks: list[Tensor], turned: list[bool], index: Tensor | None) -> Tensor:
    joined = torch.cat([block.contiguous() for block in _turn(blocks, turned)], dim=1)
    return joined if index is None else joined.index_select(0, index)


_join = define(
    "join_columns(Tensor[] blocks, bool[] turned, Tensor? index) -> Tensor",
    check=_check_join,
    reference=_join_reference,
    fake=_join_reference,
)


def _check_rows(x: Tensor, table: Tensor, row: Tensor) -> None:
    expect("x", x, torch.float32, None, None)
    expect("table", table, torch.float32, None, x.size(1))
    expect_index("row", row, 0, len(table), len(x))


def _check_in_place(x: Tensor, table: Tensor, row: Tensor) -> None:
    _check_rows(x, table, row)
    if not x.is_contiguous():
        raise ValueError("x must be contiguous")


def _subtract(x: Tensor, table: Tensor, row: Tensor) -> None:
    x.sub_(table.index_select(0, row))


# x[i] -= table[row[i]]
subtract_rows = define(
    "subtract_rows(Tensor(a!) x, Tensor table, Tensor row) -> ()",
    check=_check_in_place,
    reference=_subtract,
    fake=lambda *_: None,
)

# out[i] = x[i] . table[row[i]]
dot_rows = define(
    "dot_rows(Tensor x, Tensor table, Tensor row) -> Tensor",
    check=_check_rows,
    reference=lambda x, table, row: table.index_select(0, row).mul_(x).sum(1),
    fake=lambda x, *_: x.new_empty(len(x)),
)
