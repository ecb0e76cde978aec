"""A linear layer whose result can feed the operators, which have no 16-bit forms."""

import torch
from torch import Tensor

from torch_polo.ops.precision import full_precision, without_autocast


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """:func:`torch.nn.functional.linear`, in full precision also under autocast."""
    x, weight = full_precision(x), full_precision(weight)
    with without_autocast(x.device):
        return torch.nn.functional.linear(x, weight, bias)
