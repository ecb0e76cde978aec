"""The state from which an unfinished ``fit`` goes on."""

import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torch_polo import distributed
from torch_polo.options import checked_count
from torch_polo.storage import write_model
from torch_polo.training.stage import Progress

_WRITING_SHARE = 0.05  # of the time, at most, goes to checkpoints that are only offered


@dataclass(frozen=True)
class CheckpointFile:
    """A model file, but for the weights and the state of training."""

    path: Path
    draft: Path  # where it goes until the fit ends: `path`, unless a finished model is there
    model: nn.Module
    meta: dict[str, Any]
    tensors: dict[str, Tensor]


@dataclass
class Checkpoint:
    """Each stage's progress. The ranker has none: it is fitted anew, to the same result."""

    file: CheckpointFile | None = None
    queries: str | None = None  # a digest of the training and validation queries
    stages: dict[str, Progress] = field(default_factory=dict)
    _next: float = 0.0  # when the next one that is only offered may be written

    def restore(
        self, meta: dict[str, Any], tensors: dict[str, Tensor], modules: Mapping[str, nn.Module]
    ) -> None:
        """Take a file's ``training`` entry and tensors, checked against each stage's module."""
        self.stages = {name: Progress(**fields) for name, fields in meta["stages"].items()}
        for key, tensor in tensors.items():
            name, rest = key.split(".", 1)
            self.stages[name].tensors[rest] = tensor
        for name, progress in self.stages.items():
            _check(progress, modules[name])

    def save(self, module: nn.Module, best: dict[str, Tensor], insist: bool) -> None:
        """Write the draft, unless that is only offered and one was written lately.

        Args:
            module: The module that is being trained.
            best: Its best weights, which the file's model gets in place of the current ones.
            insist: Write it in any case.
        """
        start = time.monotonic()
        if self.file is not None and (insist or start >= self._next):
            prefix = next(name for name, part in self.file.model.named_modules() if part is module)
            weights = {f"{prefix}.{name}": weight for name, weight in best.items()}
            self._write(self.file, self.file.draft, weights, "interrupted")
            self._next = start + (time.monotonic() - start) / _WRITING_SHARE

    def finish(self) -> None:
        """Write the finished model, and remove the draft."""
        if self.file is not None:
            self._write(self.file, self.file.path, {}, "fitted")
            if self.file.draft != self.file.path and distributed.is_first():
                self.file.draft.unlink(missing_ok=True)

    def _write(
        self, file: CheckpointFile, path: Path, weights: dict[str, Tensor], status: str
    ) -> None:
        if not distributed.is_first():
            return
        stages = {name: asdict(replace(p, tensors={})) for name, p in self.stages.items()}
        meta = {"training": {"stages": stages, "queries": self.queries}, "status": status}
        tensors = {f"weights.{n}": t for n, t in (file.model.state_dict() | weights).items()}
        for name, progress in self.stages.items():
            tensors |= {f"training.{name}.{key}": t for key, t in progress.tensors.items()}
        write_model(path, file.meta | meta, file.tensors | tensors)


def _check(progress: Progress, module: nn.Module) -> None:
    progress.step = checked_count("step", progress.step, least=0)
    progress.stale = checked_count("stale", progress.stale, least=0)
    progress.converged = checked_count("converged", progress.converged, least=0)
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
