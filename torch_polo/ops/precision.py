"""Keeps computations in float32 under ``torch.autocast``."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor


def full_precision(value: Tensor) -> Tensor:
    """Undo autocast's lowering of a layer's output, since the operators have no 16-bit forms."""
    lowered = isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16)
    return value.float() if lowered and _is_autocast(value.device) else value


def _is_autocast(device: torch.device) -> bool:
    """Whether ``torch.autocast`` is in force for a device."""
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which torch's functions keep the precision of their arguments."""
    return torch.autocast(device.type, enabled=False) if _is_autocast(device) else nullcontext()
