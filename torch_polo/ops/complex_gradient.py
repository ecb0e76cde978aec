"""ComplEx's loss and its gradient in one kernel.

It is a shortcut for the CPU. Its PyTorch form, with the formulas, is ``nn/complex_loss.py``.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_polo.ops.checks import expect, expect_index
from torch_polo.ops.registry import run_kernel


def complex_gradient(
    vectors: Sequence[Tensor], log_chance: Tensor, repeat: Tensor, label: Tensor, *weights: float
) -> tuple[Tensor, ...]:
    """The loss, and its gradient for each of the five ``vectors`` of ``complex_loss``."""
    *own, rivals, relations = vectors
    count, width = own[0].shape
    for place, vector in enumerate(vectors):
        expect("vectors", vector, torch.float32, count if place < len(own) else None, width)
    expect("log_chance", log_chance, torch.float32, len(rivals))
    expect_index("repeat", repeat, -1, len(rivals), count)
    expect_index("label", label, 0, len(relations), None)
    if width % 2 or not 0 < len(label) <= count:
        raise ValueError("vectors need an even width, and from one to all of them a label")
    found = run_kernel("complex_gradient", *vectors, log_chance, repeat, label, *weights)
    loss, *by_own, by_rivals, by_relations = found
    return loss.sum(), *by_own, by_rivals.sum(0), by_relations.sum(0)
