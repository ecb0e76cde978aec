"""Matrix products, by a kernel given AVX-512. On AMD, torch's BLAS reaches half its speed."""

import torch
from torch import Tensor

from torch_polo.ops.backends import backend
from torch_polo.ops.checks import expect
from torch_polo.ops.registry import define

# Below these, the call and the copy of `b` cost more than the kernel saves.
_MIN_MULTIPLICATIONS, _MIN_ROWS = 2**22, 48


def outruns_blas(a: Tensor) -> bool:
    """Whether the kernels' products take this kind of tensor, and are faster than torch's."""
    plain = a.is_cpu and a.dtype == torch.float32 and not torch.compiler.is_compiling()
    return plain and backend() == "cpu-avx512"


def suits_kernel(a: Tensor, b: Tensor) -> bool:
    """Whether the kernel takes ``a @ b``."""
    return (
        a.dim() == 2
        and a.dtype == b.dtype
        and outruns_blas(a)
        and len(a) >= _MIN_ROWS
        and len(a) * b.numel() >= _MIN_MULTIPLICATIONS
    )


def matrix_product(a: Tensor, b: Tensor, bias: Tensor | None = None) -> Tensor:
    """``a @ b + bias`` for ``[n, k]``, ``[k, m]`` and ``[m]``. It must need no gradient."""
    if not suits_kernel(a, b):
        return a @ b if bias is None else torch.addmm(bias, a, b)
    turned = a.stride(0) == 1
    return _op(a.T if turned else a, turned, b, bias)


def _check(a: Tensor, a_turned: bool, b: Tensor, bias: Tensor | None) -> None:
    expect("a", a, torch.float32, None, None)
    expect("b", b, torch.float32, a.size(0 if a_turned else 1), None)
    if bias is not None:
        expect("bias", bias, torch.float32, b.size(1))


def _reference(a: Tensor, a_turned: bool, b: Tensor, bias: Tensor | None) -> Tensor:
    return (a.T if a_turned else a) @ b + (0 if bias is None else bias)


_op = define(
    "matrix_product(Tensor a, bool a_turned, Tensor b, Tensor? bias) -> Tensor",
    check=_check,
    reference=_reference,
    fake=lambda a, a_turned, b, _: a.new_empty(a.size(int(a_turned)), b.size(1)),
)
