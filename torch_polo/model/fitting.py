"""Checks what ``fit`` was given, and connects training to its checkpoint file."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_polo import distributed
from torch_polo.graph import Triples
from torch_polo.model import saving
from torch_polo.model.advice import warn_if_stranded
from torch_polo.model.questions import warn_if_in_graph
from torch_polo.model.saving import Contents, FilePath
from torch_polo.model.unfinished import Status, unfinished_path
from torch_polo.options import checked_count
from torch_polo.training.checkpoint import Checkpoint
from torch_polo.training.run import Run
from torch_polo.training.split import Split, make_split


def start_run(seed: int, max_time: Any, max_steps: Any, callbacks: Any, progress: bool) -> Run:
    """Start the clock."""
    if max_time is not None and (not isinstance(max_time, Real) or not float(max_time) > 0):
        raise ValueError(f"max_time must be a positive number of seconds, not {max_time!r}")
    if max_steps is not None:
        max_steps = checked_count("max_steps", max_steps, least=0)
    callbacks = list(callbacks) if isinstance(callbacks, Iterable) else [callbacks]
    if not all(map(callable, callbacks)):
        raise TypeError("each callback must be a function that takes a record of the history")
    seconds = None if max_time is None else float(max_time)
    return Run(distributed.agree(seed), seconds, max_steps, callbacks, progress)


def prepare(
    own: Contents,
    train: Triples,
    val: Triples | None,
    run: Run,
    path: FilePath | None,
    any_seed: bool,
) -> tuple[Split, Checkpoint, Callable[[], None]]:
    """Make the queries, and resume from ``path`` if it exists. An error leaves the model as it was.

    With ``any_seed``, the run takes the checkpoint's seed. The function that is returned marks the
    checkpoint as finished. Until it is called, a finished model at ``path`` stays as it is, and the
    state of training goes to :func:`unfinished_path`.
    """
    if val is not None:
        warn_if_in_graph(own.agent.graph, val, "validation")
        warn_if_stranded(own.agent.graph, val, "validation")
    if path is None:
        return make_split(own.agent, train, val, run), Checkpoint(), lambda: None
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, not {path!r}")
    final, draft = Path(path), unfinished_path(path)
    status: Status = "interrupted"

    def write(meta: dict[str, Any], tensors: dict[str, Tensor], best: dict[str, Tensor]) -> None:
        contents = replace(own, seed=run.seed, training=(meta, tensors), status=status)
        saving.write(final if status == "fitted" else draft, contents, best)

    def finish() -> None:
        nonlocal status
        status = "fitted"
        checkpoint.save({})
        if draft != final and distributed.is_first():
            draft.unlink(missing_ok=True)

    stored = saving.read(path) if distributed.agree(final.exists()) else None
    checkpoint = Checkpoint(write)
    if stored is not None:
        run.seed = stored.seed if any_seed else run.seed
        saving.require_same_model(path, stored, replace(own, seed=run.seed))
        if draft != final and draft.exists():
            with suppress(ValueError):  # it may be left over from another model
                later = saving.read(draft)
                saving.require_same_model(draft, later, stored)
                stored = later
        assert stored.training is not None
        try:
            checkpoint = Checkpoint.from_state(write, *stored.training, stored.agent)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"{path} is damaged: its state of training is not valid") from error
    split = make_split(own.agent, train, val, run)
    checkpoint.claim(split)
    final.parent.mkdir(parents=True, exist_ok=True)
    if stored is not None:
        own.agent.load_state_dict(stored.agent.state_dict())
        distributed.gather(None)  # no process may write before all have read
    return split, checkpoint, finish
