"""One part of a fit, and how far it has come."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from torch_polo.nn.queries import Queries
from torch_polo.training.run import Record

Loss = tuple[Tensor, dict[str, Tensor]]  # a batch's mean loss, and figures for the history
# The figure to maximise, and those for the history, which include "val_mrr".
Validation = tuple[float, dict[str, float]]


@dataclass(frozen=True, kw_only=True)
class Stage:
    """A module to train, and how."""

    name: str
    module: nn.Module
    queries: Queries
    val: Queries
    loss: Callable[[Queries, torch.Generator | None], Loss]
    validate: Callable[[Queries], Validation]
    batch_size: int
    learning_rate: float
    steps: int
    validate_every: int
    short: bool = False  # see `Optimizer`
    decay: bool = True  # whether the learning rate falls to zero by the end
    patience: int = 10  # validations without a new best after which training stops
    # A gain between validations that counts as none. The stage then has converged, and ends early.
    tolerance: float | None = None
    slack: float = 0.0  # a fall that is within the noise, so that the later weights are still kept
    max_grad_norm: float = 5.0
    time_share: float = 0.25  # of what is left of `max_time` when the stage starts


@dataclass
class Progress:
    """All that a stage needs to go on where it was."""

    step: int = 0
    best_score: float = -math.inf
    stale: int = 0  # validations since the best
    converged: int = 0  # the step at which the validation curve went flat, if it has
    records: list[Record] = field(default_factory=list)
    sums: dict[str, float] = field(default_factory=dict)  # of the figures since the last record
    tensors: dict[str, Tensor] = field(default_factory=dict)  # "now.*", "best.*", "moments.*"


def clamp(value: int, least: int, most: int) -> int:
    """``value``, kept between two bounds."""
    return min(max(value, least), most)
