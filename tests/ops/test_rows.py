import pytest
import torch

from torch_polo.ops.rows import adam_rows, add_rows, sum_rows, take_rows

from .oracle import threads


# Few ids in a large table are sorted, and many in a small one are found by a scan.
@pytest.mark.parametrize(("count", "size"), [(0, 5), (40, 5), (9, 5000), (1500, 900)])
def test_rows_that_share_an_id_are_added(backend, count, size):
    ids, values = torch.randint(size, (count,)), torch.randint(9, (count, 3)).float()
    expected = {}
    for i, row in zip(ids.tolist(), values.tolist()):
        expected[i] = [a + b for a, b in zip(expected.get(i, [0, 0, 0]), row)]
    with threads(2):
        distinct, sums = sum_rows(ids.tensor_split(3), values.tensor_split(3), size)
    assert list(zip(distinct.tolist(), sums.tolist())) == sorted(expected.items())
    assert add_rows(ids, values, size).tolist() == [expected.get(i, [0] * 3) for i in range(size)]


def test_take_rows_is_indexing(backend):
    table = torch.randn(5, 3, dtype=torch.float64, requires_grad=True)
    ids = torch.tensor([4, 0, 4, 2], dtype=torch.int32)
    assert torch.equal(take_rows(table, ids), table[ids])
    assert torch.autograd.gradcheck(lambda table: take_rows(table, ids), table, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_adam_rows_equals_sparse_adam(backend, dtype):
    weight, mean, square = torch.randn(600, 19, dtype=dtype), *torch.zeros(2, 600, 19, dtype=dtype)
    expected = weight.clone()
    optimizer = torch.optim.SparseAdam([expected], lr=0.1)
    for step in 1, 2, 3:
        ids, grad = torch.randperm(600)[:300], torch.randn(300, 19, dtype=dtype)
        size = 0.1 * (1 - 0.999**step) ** 0.5 / (1 - 0.9**step)
        adam_rows(weight, mean, square, ids, grad, 0.5, size, 0.9, 0.999, 1e-8)
        expected.grad = torch.zeros_like(weight).index_copy(0, ids, grad / 2).to_sparse(1)
        optimizer.step()
    torch.testing.assert_close(weight, expected)


def test_adam_rows_refuses_a_table_that_it_could_not_change_in_place():
    strided, plain, ids = torch.zeros(2, 3).T, torch.zeros(3, 2), torch.arange(3)
    with pytest.raises(ValueError, match="mean must be contiguous"):
        adam_rows(plain, strided, plain.clone(), ids, plain.clone(), 1, 1, 0.9, 0.9, 1e-8)
