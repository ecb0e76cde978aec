import pytest
import torch

from torch_polo.ops.sparse_product import sparse_product, sparse_product_backward

from .oracle import rows, threads


@pytest.mark.parametrize("entries", [0, 30, 9000])
def test_both_products_equal_brute_force(backend, entries):
    row, column = (torch.randint(size, (entries,), dtype=torch.int32) for size in (6, 4))
    value, weight, grad = (torch.randint(-4, 5, s).float() for s in ((entries, 2), (5, 2), (7,)))
    forward, backward = [0] * 7, [[0, 0] for _ in range(5)]
    w, g = weight.tolist(), grad.tolist()
    for r, c, pair in rows(row, column, value):
        for j in 0, 1:
            forward[r] += pair[j] * w[c][j]
            backward[c][j] += pair[j] * g[r]
    for count in 1, 2:
        with threads(count):
            assert sparse_product(row, column, value, weight, 7).tolist() == forward
            assert sparse_product_backward(row, column, value, grad, 5).tolist() == backward


def test_an_error_in_any_thread_reaches_the_caller(backend):
    for place in 0, -1:
        row, column = torch.zeros(2, 9000, dtype=torch.int32)
        row[place] = 3
        with threads(2), pytest.raises(ValueError, match="row"):
            sparse_product(row, column, torch.ones(9000, 2), torch.ones(1, 2), 3)
