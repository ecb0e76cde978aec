"""What the stages of one ``fit`` share: the clock, the seed, the history and the callbacks."""

import hashlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from torch_polo import distributed
from torch_polo.progress import progress_bar

Record = dict[str, Any]


@dataclass
class Run:
    """One call of ``fit``."""

    seed: int
    max_time: float | None = None
    max_steps: int | None = None
    callbacks: Sequence[Callable[[Record], Any]] = ()
    progress: bool = False
    history: list[Record] = field(default_factory=list)
    started: float = field(default_factory=time.monotonic)

    def elapsed(self) -> float:
        """Seconds since the call."""
        return time.monotonic() - self.started

    def allowance(self, share: float) -> "Allowance":
        """A share of the time that is left."""
        left = math.inf if self.max_time is None else self.max_time - self.elapsed()
        return Allowance(time.monotonic(), share * left)

    def generator(self, *keys: Any) -> torch.Generator:
        """Random numbers that depend only on the seed and ``keys``, so a resumed run repeats."""
        digest = hashlib.sha256(repr((self.seed, *keys)).encode()).digest()
        return torch.Generator().manual_seed(int.from_bytes(digest[:7], "little"))

    def report(self, record: Record) -> bool:
        """Add a record to the history. Returns whether a callback asks to stop."""
        self.history.append(record)
        return self.notify(record)

    def notify(self, record: Record) -> bool:
        """The same for a record that is in the history already."""
        stop = [_is_true(callback(record)) for callback in self.callbacks]
        return any(distributed.gather(any(stop)))

    def bar(self, label: str, total: int | None, unit: str, initial: int = 0) -> Any:
        """A progress bar on stderr."""
        hide = not self.progress or not distributed.is_first()
        return progress_bar(desc=label, total=total, disable=hide, unit=unit, initial=initial)


def _is_true(value: object) -> bool:
    """Whether a callback returned true, in Python's, NumPy's or torch's form.

    Other values do not count, since a callback such as ``file.write`` returns one by accident.
    """
    if isinstance(value, np.generic | np.ndarray | torch.Tensor) and math.prod(value.shape) == 1:
        value = value.item()
    return value is True


@dataclass(frozen=True)
class Allowance:
    """The time that a stage may take."""

    start: float
    seconds: float

    def used(self, reserve: float = 0.0) -> float:
        """The share that is gone once ``reserve`` more seconds pass. All processes get the same."""
        return 0.0 if self.seconds == math.inf else distributed.agree(self.used_here(reserve))

    def used_here(self, reserve: float = 0.0) -> float:
        """The same by this process's own clock."""
        spent = time.monotonic() - self.start + reserve
        return spent / self.seconds if self.seconds > 0 else 1.0

    def part(self, share: float) -> "Allowance":
        """The first ``share`` of this time."""
        return Allowance(self.start, share * self.seconds)
