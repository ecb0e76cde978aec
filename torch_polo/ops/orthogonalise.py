"""The nearest matrix with orthogonal rows or columns, roughly, as the Muon optimiser needs it."""

import torch
from torch import Tensor

from torch_polo.ops.matrix_product import outruns_blas
from torch_polo.ops.precision import without_autocast
from torch_polo.ops.registry import run_kernel

_STEPS, _COEFFICIENTS = 5, (3.4445, -4.775, 2.0315)  # those of Jordan et al. (2024)
_EPS = 1e-8
_MAX_KERNEL_ROWS = 128  # the kernel has one thread a matrix, and is meant for what fits the cache


def orthogonalise(matrices: list[Tensor]) -> list[Tensor]:
    """About ``U Vᵀ`` for each ``U S Vᵀ``, so weak directions move as far as strong ones.

    A wide matrix ``X`` is divided by its norm. Each Newton-Schulz step then replaces it by
    ``(a + b G + c G²) X``, where ``G = X Xᵀ``.
    """
    if matrices and all(outruns_blas(x) and min(x.shape) <= _MAX_KERNEL_ROWS for x in matrices):
        flat = run_kernel("newton_schulz", matrices, _STEPS, *_COEFFICIENTS, _EPS)
        return [*map(Tensor.view_as, flat.split([x.numel() for x in matrices]), matrices)]
    return [_reference(x.T).T if len(x) > x.size(1) else _reference(x) for x in matrices]


def _reference(matrix: Tensor) -> Tensor:
    (a, b, c), x = _COEFFICIENTS, matrix / (matrix.norm() + _EPS)
    with without_autocast(x.device):
        for _ in range(_STEPS):
            gram = x @ x.T
            x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x
