"""Checks on operator arguments. They run before either back end, so kernels need none."""

import torch
from torch import Tensor


def expect(name: str, value: Tensor, dtype: torch.dtype, *shape: int | None) -> None:
    """Require a dtype and a shape, in which ``None`` stands for any size."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(value).__name__}")
    if value.dtype != dtype:
        raise TypeError(f"{name} must have dtype {dtype}, not {value.dtype}")
    sizes = value.shape
    if len(sizes) != len(shape) or [s for s, v in zip(shape, sizes) if s is not None and s != v]:
        wanted = ", ".join("n" if size is None else str(size) for size in shape)
        raise ValueError(f"{name} must have shape [{wanted}], not {list(value.shape)}")


def expect_range(name: str, value: Tensor, low: int, high: int) -> None:
    """Require ``low <= value < high`` throughout."""
    if value.numel():
        least, most = map(int, torch.aminmax(value))
        if least < low or most >= high:
            found = least if least < low else most
            raise ValueError(f"{name} holds {found}, outside the range {low} to {high - 1}")


def expect_index(name: str, value: Tensor, low: int, high: int, *shape: int | None) -> None:
    """Require int64 ids from ``low`` to ``high - 1``."""
    expect(name, value, torch.int64, *shape)
    expect_range(name, value, low, high)


def expect_ptr(name: str, ptr: Tensor, total: int, count: int | None = None) -> None:
    """Require offsets that split ``total`` items into consecutive groups."""
    expect(name, ptr, torch.int64, None if count is None else count + 1)
    if not len(ptr) or ptr[0] != 0 or ptr[-1] != total or (ptr[1:] < ptr[:-1]).any():
        raise ValueError(f"{name} must start at 0, never decrease, and end at {total}")


def as_index(name: str, value: Tensor) -> Tensor:
    """Convert ids of any integer dtype to int64."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(value).__name__}")
    if value.is_floating_point() or value.is_complex() or value.dtype == torch.bool:
        raise TypeError(f"{name} must hold integers, not {value.dtype}")
    return value.long()


def float_dtype(value: Tensor) -> torch.dtype:
    """The dtype that a differentiable operator requires, given its first argument."""
    return torch.float64 if value.dtype == torch.float64 else torch.float32
