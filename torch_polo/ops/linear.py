"""A linear layer on the package's own matrix kernel.

It is about as fast as torch's BLAS, and unlike that, it gives a row the same result whatever else
is in the batch. A beam cuts between near-equal states, so a last bit could change a score.
"""

from typing import Any

import torch
from torch import Tensor

from torch_polo.ops.backends import backend
from torch_polo.ops.checks import expect
from torch_polo.ops.precision import full_precision, without_autocast
from torch_polo.ops.registry import define


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """:func:`torch.nn.functional.linear` for a ``[n, channels]`` input. It ignores autocast."""
    x, weight = full_precision(x), full_precision(weight)
    if x.dtype != torch.float32 or not x.is_cpu or not backend().startswith("cpu-avx"):
        with without_autocast(x.device):
            return torch.nn.functional.linear(x, weight, bias)
    return _Linear.apply(x, weight, bias)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.save_for_backward(x, weight)
        return matmul(x, False, weight, True, bias)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), (of_x, of_weight, of_bias) = ctx.saved_tensors, ctx.needs_input_grad
        return (
            matmul(grad, False, weight, False, None) if of_x else None,
            matmul(grad, True, x, False, None) if of_weight else None,
            grad.sum(0) if of_bias else None,
        )


def _check(a: Tensor, flip_a: bool, b: Tensor, flip_b: bool, bias: Tensor | None) -> None:
    expect("a", a, torch.float32, None, None)
    depth = a.size(1 - flip_a)
    expect("b", b, torch.float32, *((None, depth) if flip_b else (depth, None)))
    if bias is not None:
        expect("bias", bias, torch.float32, b.size(1 - flip_b))


def _reference(a: Tensor, flip_a: bool, b: Tensor, flip_b: bool, bias: Tensor | None) -> Tensor:
    product = (a.T if flip_a else a) @ (b.T if flip_b else b)
    return product if bias is None else product + bias


matmul = define(
    "matmul(Tensor a, bool transpose_a, Tensor b, bool transpose_b, Tensor? bias) -> Tensor",
    check=_check,
    reference=_reference,
    fake=_reference,
)
