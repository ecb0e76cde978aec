import pytest
import torch

from torch_polo.ops.find_in_rows import find_in_rows


@pytest.mark.parametrize(("n", "m", "k"), [(70, 9, 12), (0, 2, 2), (3, 0, 2), (3, 2, 0)])
def test_the_first_place_is_found_and_padding_never_is(backend, n, m, k):
    table, wanted = torch.randint(-1, 10, (n, m)), torch.randint(-1, 10, (n, k))
    expected = [
        [row.index(i) if i >= 0 and i in row else -1 for i in own]
        for row, own in zip(table.tolist(), wanted.tolist())
    ]
    assert find_in_rows(table, wanted, 10).tolist() == expected
