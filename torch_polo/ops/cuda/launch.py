"""Passes tensors to a kernel as raw addresses."""

from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torch_polo.ops.backends import load_extension

Arguments = dict[str, tuple[str, int]]  # by name: a type, and an address or a number
Value = Tensor | int | None


class Launcher:
    """Starts kernels by name. It may return before they have run.

    Args:
        start: Takes a kernel's name, its number of items and its arguments.
    """

    def __init__(self, start: Callable[[str, int, Arguments], None]) -> None:
        self._start = start

    def __call__(self, kernel: str, items: int, /, **values: Value) -> None:
        """Run ``kernel`` on ``items`` items. A tensor that it writes must be contiguous."""
        # Copies may be freed once the kernel is queued: torch reuses memory in stream order.
        packed = {n: v.contiguous() if isinstance(v, Tensor) else v for n, v in values.items()}
        self._start(kernel, items, {name: _encode(value) for name, value in packed.items()})


def _encode(value: Value) -> tuple[str, int]:
    if isinstance(value, Tensor):
        return str(value.dtype).removeprefix("torch."), value.data_ptr()
    return ("none", 0) if value is None else ("int", int(value))


def gpu_launcher(device: torch.device) -> Launcher:
    """Launch on whichever of the device's streams is current at the time.

    Raises:
        ImportError: If the kernels are absent, or are not for this kind of GPU.
    """
    if torch.version.hip is not None:
        raise ImportError("they do not support ROCm")
    try:
        module = load_extension("_C_cuda")
    except ModuleNotFoundError:
        log = Path(__file__).parents[2] / "cuda_build.log"
        cause = f"their build failed, see {log}" if log.exists() else "they were not built"
        raise ImportError(
            f"{cause}; reinstall with nvcc on the PATH and TORCH_POLO_CUDA=1"
        ) from None

    def start(kernel: str, items: int, arguments: Arguments) -> None:
        with torch.cuda.device(device):
            stream = torch.cuda.current_stream(device).cuda_stream
            module.launch(kernel, items, arguments, device.index, stream)

    return Launcher(start)
