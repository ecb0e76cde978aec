import pytest
import torch

from torch_polo.ops.lstm_cell import lstm_cell


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("walks", "dim"), [(0, 4), (1, 1), (70, 19), (70, 32)])
def test_values_and_gradients_equal_those_of_torch(backend, walks, dim, dtype):
    module = torch.nn.LSTMCell(5, dim, dtype=dtype)
    shapes = (walks, 5), (6, dim), (6, dim)
    x, hidden, cell = (torch.randn(shape, dtype=dtype, requires_grad=True) for shape in shapes)
    parent = torch.randint(5, (walks,))
    terms = [
        (x @ module.weight_ih.T + module.bias_ih, None),
        (hidden @ module.weight_hh.T + module.bias_hh, parent),
    ]
    found, expected = lstm_cell(terms, cell, parent), module(x, (hidden[parent], cell[parent]))
    torch.testing.assert_close(found, expected)
    leaves, weights = (
        [x, hidden, cell, *module.parameters()],
        torch.randn(2, walks, dim, dtype=dtype),
    )
    grads = [torch.autograd.grad(result, leaves, list(weights)) for result in (found, expected)]
    torch.testing.assert_close(*grads, atol=2e-5, rtol=1e-5)


def test_gradcheck(backend):
    shapes = (4, 12), (2, 12), (3, 3)
    inputs = [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    index, parent = torch.tensor([[1, 1, 0, 1], [2, 0, 2, 2]])
    assert torch.autograd.gradcheck(
        lambda a, b, cell: lstm_cell([(a, None), (b, index)], cell, parent), inputs, fast_mode=True
    )


def test_saturated_gates_are_exact(backend):
    gates = torch.tensor([[1e4, -1e4, -1e4, 1e4], [-torch.inf, torch.inf, 0, -torch.inf]])
    hidden, cell = lstm_cell([(gates, None)], torch.tensor([[7.0]]), torch.tensor([0, 0]))
    torch.testing.assert_close(cell, torch.tensor([[-1.0], [7.0]]))
    torch.testing.assert_close(hidden, torch.tensor([[-1.0], [0.0]]).tanh())


def test_int32_indices_work(backend):
    gates, cell = torch.randn(2, 8, requires_grad=True), torch.randn(2, 2)
    index = torch.tensor([1, 1, 0])
    results = [lstm_cell([(gates, i)], cell, i)[0].sum() for i in (index, index.int())]
    torch.testing.assert_close(*(torch.autograd.grad(result, gates) for result in results))
