"""The ranker's passes over dense features, against indexing."""

import pytest
import torch
from torch.testing import assert_close

from torch_polo.ops.dense_rows import dot_rows, join_columns, subtract_rows


@pytest.mark.parametrize("rows", [0, 1, 20_001])
def test_blocks_of_any_layout_are_joined(backend, rows):
    rand = torch.Generator().manual_seed(0)
    by_row, by_column = torch.rand(rows, 6, generator=rand), torch.rand(5, rows, generator=rand).T
    blocks = [by_column, by_row, by_row[:, ::2], torch.ones(()).expand(rows, 2), by_row[:, :0]]
    index = torch.randperm(rows, generator=rand)[::2]
    assert torch.equal(join_columns(blocks), torch.cat(blocks, 1))
    assert torch.equal(join_columns(blocks, index), torch.cat(blocks, 1)[index])


@pytest.mark.parametrize("width", [0, 3, 8, 37])
def test_each_row_meets_its_row_of_the_table(backend, width):
    rand = torch.Generator().manual_seed(0)
    x, table = torch.randn(20_001, width, generator=rand), torch.randn(7, width, generator=rand)
    row = torch.randint(7, (len(x),), generator=rand)
    assert_close(dot_rows(x, table, row), (x * table[row]).sum(1))
    expected = x - table[row]
    subtract_rows(x, table, row)
    assert torch.equal(x, expected)
