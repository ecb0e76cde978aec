"""Counter-based random numbers, bit for bit those of the kernels."""

import torch
from torch import Tensor


def _shift(bits: Tensor, by: int) -> Tensor:
    return (bits >> by) & ((1 << (64 - by)) - 1)


def mix(state: Tensor | int, key: Tensor) -> Tensor:
    """Fold int64 ``key`` into ``state`` with the SplitMix64 finaliser."""
    z = state + (key + 1) * (0x9E3779B97F4A7C15 - 2**64)
    z = (z ^ _shift(z, 30)) * (0xBF58476D1CE4E5B9 - 2**64)
    z = (z ^ _shift(z, 27)) * (0x94D049BB133111EB - 2**64)
    return z ^ _shift(z, 31)


def uniform(bits: Tensor) -> Tensor:
    """Turn mixed bits into float64 numbers strictly between 0 and 1."""
    return (_shift(bits, 12).double() + 0.5) * 2.0**-52


def draw_seed(generator: torch.Generator | None = None) -> int:
    """Draw a kernel's seed from a CPU generator, by default torch's own."""
    return int(torch.randint(2**62, (), generator=generator))


def systematic_sample(chance: Tensor, start: Tensor | float) -> Tensor:
    """Mark each item with its chance, by equal strides along the last axis from ``start`` < 1."""
    stop = chance.cumsum(-1) + start
    return (stop.floor() > (stop - chance).floor()) | (chance == 1)
