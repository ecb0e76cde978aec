"""The state from which an unfinished ``fit`` goes on."""

import hashlib
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.training.loop import Progress
from torch_polo.training.split import Split

# Takes the state as JSON and tensors, and the agent's weights that differ from its current ones.
Writer = Callable[[dict[str, Any], dict[str, Tensor], dict[str, Tensor]], None]

_WRITING_SHARE = 0.05  # of the time, at most, goes to checkpoints that are only offered


@dataclass
class Checkpoint:
    """Each stage's progress. The ranker has none: it is fitted anew, to the same result."""

    write: Writer | None = None
    stages: dict[str, Progress] = field(default_factory=dict)
    queries: str | None = None  # a digest of the training and validation queries
    _next: float = 0.0

    @classmethod
    def from_state(
        cls, write: Writer, meta: dict[str, Any], tensors: dict[str, Tensor]
    ) -> "Checkpoint":
        """The reverse of what ``write`` is given."""
        stages = {name: Progress(**fields) for name, fields in meta["stages"].items()}
        for key, tensor in tensors.items():
            name, rest = key.split(".", 1)
            stages[name].tensors[rest] = tensor
        return cls(write, stages, meta["queries"])

    def claim(self, split: Split) -> None:
        """Refuse to go on with other edges than were used so far."""
        if self.write is None:
            return
        ids = torch.cat([*split.train, *split.val]).cpu().numpy()
        digest = hashlib.sha256(ids.tobytes()).hexdigest()
        if self.queries not in (None, digest):
            raise ValueError(
                "the checkpoint was made with other training or validation edges; give the same "
                "ones to resume, or another checkpoint path to start anew"
            )
        self.queries = digest

    def save(self, weights: dict[str, Tensor], insist: bool = True) -> None:
        """Write the checkpoint, unless that is only offered and one was written lately."""
        start = time.monotonic()
        if self.write is None or not distributed.is_first() or not (insist or start >= self._next):
            return
        stages = {name: asdict(replace(p, tensors={})) for name, p in self.stages.items()}
        tensors = {f"{n}.{key}": t for n, p in self.stages.items() for key, t in p.tensors.items()}
        self.write({"stages": stages, "queries": self.queries}, tensors, weights)
        self._next = start + (time.monotonic() - start) / _WRITING_SHARE
