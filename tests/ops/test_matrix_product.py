"""The kernel against double precision, at sizes on both sides of its tiles' edges."""

import pytest
import torch
from torch.testing import assert_close

from torch_polo.ops import matrix_product as module
from torch_polo.ops.linear import linear


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("shape", [(0, 3, 2), (2, 0, 3), (1, 1, 1), (49, 97, 65), (150, 200, 128)])
def test_the_product_is_torchs(backend, shape, turned):
    generator, (n, k, m) = torch.Generator().manual_seed(0), shape
    a, b, bias = (torch.randn(size, generator=generator) for size in ((n, k), (k, m), (m,)))
    for start in bias, None:
        found = torch.ops.torch_polo.matrix_product(a.T if turned else a, turned, b, start)
        expected = a.double() @ b.double() + (0 if start is None else start)
        assert_close(found, expected.float(), atol=1e-4, rtol=1e-5)


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="b"):
        torch.ops.torch_polo.matrix_product(torch.ones(2, 3), False, torch.ones(2, 3), None)


def test_a_large_linear_layer_has_torchs_gradient(backend, monkeypatch):
    monkeypatch.setattr(module, "backend", lambda: "cpu-avx512")
    generator = torch.Generator().manual_seed(0)
    sizes = (1100, 64), (80, 64), (80,), (1100, 80)
    *inputs, pull = (torch.randn(size, generator=generator).requires_grad_() for size in sizes)
    assert module.suits_kernel(*inputs[:2])
    found, expected = (
        (out := layer(*inputs), *torch.autograd.grad(out, inputs, pull))
        for layer in (linear, torch.nn.functional.linear)
    )
    assert_close(found, expected, atol=1e-3, rtol=1e-4)
