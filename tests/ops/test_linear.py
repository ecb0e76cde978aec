import pytest
import torch

from torch_polo.ops.linear import linear


@pytest.mark.parametrize("sizes", [(0, 4, 3), (1, 1, 1), (7, 5, 70), (301, 131, 129), (3, 0, 2)])
def test_values_and_gradients_equal_torchs(backend, sizes):
    torch.manual_seed(0)
    n, inputs, outputs = sizes
    args = [
        torch.randn(s, requires_grad=True) for s in ((n, inputs), (outputs, inputs), (outputs,))
    ]
    grad = torch.randn(n, outputs)
    found, expected = (
        (y := f(*args), *torch.autograd.grad(y, args, grad))
        for f in (linear, torch.nn.functional.linear)
    )
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)
