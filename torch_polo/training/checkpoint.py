"""The state from which an unfinished ``fit`` goes on."""

import hashlib
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_polo import distributed
from torch_polo.nn.agent import Agent
from torch_polo.options import checked_count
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
        cls, write: Writer, meta: dict[str, Any], tensors: dict[str, Tensor], agent: Agent
    ) -> "Checkpoint":
        """The reverse of what ``write`` is given, checked against the agent that it belongs to."""
        stages = {name: Progress(**fields) for name, fields in meta["stages"].items()}
        for key, tensor in tensors.items():
            name, rest = key.split(".", 1)
            stages[name].tensors[rest] = tensor
        for name, progress in stages.items():
            _check(progress, agent.get_submodule("policy" if name == "walker" else name))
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


def _check(progress: Progress, module: nn.Module) -> None:
    progress.step = checked_count("step", progress.step, least=0)
    progress.stale = checked_count("stale", progress.stale, least=0)
    progress.best_score = float(progress.best_score)
    progress.records = list(map(dict, progress.records))
    progress.sums = {name: float(total) for name, total in progress.sums.items()}
    for key, tensor in progress.tensors.items():
        group, name = key.split(".", 1)
        if tensor.shape != (2,) * (group == "moments") + module.get_parameter(name).shape:
            raise ValueError(f"{key} has the wrong shape")
    for name, weight in module.named_parameters():
        if weight.requires_grad and not {f"now.{name}", f"moments.{name}"} <= {*progress.tensors}:
            raise ValueError(f"{name} is missing")
