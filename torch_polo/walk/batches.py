"""Splits queries into batches, and works through them in one process or in all."""

import hashlib
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.nn.agent import Agent
from torch_polo.progress import progress_bar
from torch_polo.walk.overlap import overlapped

T = TypeVar("T")

# A batch holds about this many beam states, or this many candidates, so that it fits the cache.
_BATCH_STATES = 2**15
_BATCH_CANDIDATES = 2**16


def search_size(agent: Agent, candidates: int) -> int:
    """How many queries, with so many candidates each, a search takes in bounded memory."""
    width = agent.options.beam_width
    return max(min(_BATCH_STATES // width, _BATCH_CANDIDATES // max(candidates, 1)), 1)


def batches(count: int, size: int, device: torch.device, grow: bool = False) -> list[Tensor]:
    """Split the indices of ``count`` queries.

    With ``grow`` the first batches are small, so that a caller with a deadline finds out in time
    when queries are slow.
    """
    starts, step = [0], min(4, size) if grow else size
    while starts[-1] + step < count:
        starts.append(starts[-1] + step)
        step = min(2 * step, size)
    return list(torch.arange(count, device=device).tensor_split(starts[1:])) if count else []


def map_batches(work: Callable[[Tensor], T], parts: Sequence[Tensor], label: str | None) -> list[T]:
    """Do ``work`` on each batch. A progress bar with the ``label`` appears if that takes long."""
    hide, total, done = label is None or not distributed.is_first(), sum(map(len, parts)), []
    device = parts[0].device if parts else torch.device("cpu")
    with progress_bar(
        total=total, desc=label, unit="query", disable=hide, delay=1, leave=False
    ) as bar:
        for part, result in zip(parts, overlapped(work, parts, device)):
            done.append(result)
            bar.update(len(part))
    return done


def map_shared(
    work: Callable[[Tensor], T], parts: Sequence[Tensor], task: Tensor, label: str | None
) -> list[T]:
    """The same, shared out over the processes; all get every result, in order.

    ``task`` holds the ids that the work is about. If the processes were given different ones, each
    does its own.
    """
    size = distributed.world()[1]
    if size > 1:
        digest = hashlib.sha256(task.cpu().numpy().tobytes()).digest(), len(parts)
        if len(set(distributed.gather(digest))) == 1:
            shares = distributed.gather(map_batches(work, distributed.own_share(parts), label))
            return [shares[i % size][i // size] for i in range(len(parts))]
    return map_batches(work, parts, label)
