"""A linear layer whose result can feed the operators, which have no 16-bit forms."""

from typing import Any

import torch
from torch import Tensor

from torch_polo.ops.first_order import first_order
from torch_polo.ops.matrix_product import matrix_product, suits_kernel
from torch_polo.ops.precision import full_precision, without_autocast


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """:func:`torch.nn.functional.linear`, in full precision also under autocast."""
    x, weight = full_precision(x), full_precision(weight)
    with without_autocast(x.device):
        if suits_kernel(x, weight):
            return _Linear.apply(x, weight, bias)
        return torch.nn.functional.linear(x, weight, bias)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.save_for_backward(x, weight)
        return matrix_product(x, weight.T, bias)

    @staticmethod
    @first_order
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), (by_x, by_weight, by_bias) = ctx.saved_tensors, ctx.needs_input_grad
        with without_autocast(grad.device):
            return (
                matrix_product(grad, weight) if by_x else None,
                matrix_product(grad.T, x) if by_weight else None,
                grad.sum(0) if by_bias else None,
            )
