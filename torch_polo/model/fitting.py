"""Checks what ``fit`` was given, and connects training to its checkpoint file."""

from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_polo import distributed
from torch_polo.model import saving
from torch_polo.model.saving import Contents, FilePath
from torch_polo.options import checked_count
from torch_polo.training.checkpoint import Checkpoint
from torch_polo.training.run import Run


def start_run(seed: int, max_time: Any, max_steps: Any, callbacks: Any, progress: bool) -> Run:
    """Start the clock."""
    if max_time is not None and (not isinstance(max_time, Real) or not float(max_time) > 0):
        raise ValueError(f"max_time must be a positive number of seconds, not {max_time!r}")
    if max_steps is not None:
        max_steps = checked_count("max_steps", max_steps, least=0)
    callbacks = [callbacks] if callable(callbacks) else list(callbacks)
    if not all(map(callable, callbacks)):
        raise TypeError("each callback must be a function that takes a record of the history")
    return Run(distributed.agree(seed), max_time, max_steps, callbacks, progress)


def open_checkpoint(path: FilePath | None, own: Contents, run: Run, any_seed: bool) -> Checkpoint:
    """Resume from ``path`` if it exists. With ``any_seed``, the run takes the checkpoint's seed."""
    if path is None:
        return Checkpoint()

    def write(meta: dict[str, Any], tensors: dict[str, Tensor], best: dict[str, Tensor]) -> None:
        saving.write(path, replace(own, seed=run.seed, training=(meta, tensors)), best)

    if not distributed.agree(Path(path).exists()):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        return Checkpoint(write)
    stored = saving.read(path)
    if any_seed:
        run.seed = stored.seed
    saving.require_same_model(path, stored, replace(own, seed=run.seed))
    assert stored.training is not None
    try:
        checkpoint = Checkpoint.from_state(write, *stored.training)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: its state of training is not valid") from error
    own.agent.load_state_dict(stored.agent.state_dict())
    distributed.gather(None)  # no process may write before all have read
    return checkpoint
