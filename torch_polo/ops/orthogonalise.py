"""The nearest matrix with orthogonal rows or columns, roughly, as the Muon optimiser needs it."""

import torch
from torch import Tensor

from torch_polo.ops.matrix_product import outruns_blas
from torch_polo.ops.precision import without_autocast
from torch_polo.ops.registry import run_kernel

_STEPS, _COEFFICIENTS = 5, (3.4445, -4.775, 2.0315)  # those of Jordan et al. (2024)
_MAX_KERNEL_ROWS = 128  # the kernel has one thread, and is meant for what fits the cache


def orthogonalise(matrix: Tensor) -> Tensor:
    """About ``U Vᵀ`` for ``matrix = U S Vᵀ``, so weak directions move as far as strong ones.

    Each Newton-Schulz step replaces ``X`` by ``(a + b G + c G²) X``, where ``G = X Xᵀ``.
    """
    if len(matrix) > matrix.size(1):
        return orthogonalise(matrix.T).T
    (a, b, c), x = _COEFFICIENTS, matrix / (matrix.norm() + 1e-8)
    if outruns_blas(x) and len(x) <= _MAX_KERNEL_ROWS:
        return run_kernel("newton_schulz", x, _STEPS, a, b, c)
    with without_autocast(x.device):
        for _ in range(_STEPS):
            gram = x @ x.T
            x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x
