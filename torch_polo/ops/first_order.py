"""Makes the second derivative of a written-out gradient an error, where it would be wrong."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor


def first_order(backward: Callable[..., Any]) -> Callable[..., Any]:
    """Mark the ``backward`` of a function that saves whatever its gradient depends on.

    torch's ``once_differentiable`` does not do: ``torch.autograd.grad`` passes over its error.
    """

    @wraps(backward)
    def guarded(ctx: Any, *given: Tensor | None) -> Any:
        if not torch.is_grad_enabled():
            return backward(ctx, *given)
        with torch.no_grad():
            grads = backward(ctx, *given)
        causes = *given, *ctx.saved_tensors
        return tuple(_Tie.apply(g, *causes) if isinstance(g, Tensor) else g for g in grads)

    return guarded


class _Tie(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, grad: Tensor, *causes: Tensor | None) -> Tensor:
        return grad.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise RuntimeError("torch_polo's operators have no second derivative")
