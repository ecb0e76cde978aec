"""Works on two batches at once, so that one's kernels run while the other is in Python.

Each of the two *lanes* has half the threads. While one is idle, the other's kernels borrow them.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.ops.backends import kernels

B = TypeVar("B")
T = TypeVar("T")

_LANES = 2
_this_thread = threading.local()


def overlapped(work: Callable[[B], T], batches: Sequence[B]) -> Generator[T, None, None]:
    """Yield ``work(batch)`` for each batch in order, computed without gradients.

    A batch is a tensor, or a tuple that starts with a batch.
    """
    work, threads = torch.no_grad()(work), torch.get_num_threads()
    is_lane = getattr(_this_thread, "is_lane", False)
    if is_lane or threads % _LANES or len(batches) < _LANES or not _is_cpu(batches[0]):
        yield from map(work, batches)
        return

    @torch.inference_mode(torch.is_inference_mode_enabled())
    def in_lane(batch: B) -> T:
        if (module := kernels()) is None:
            return work(batch)
        module.set_lane(threads // _LANES, threads)
        try:
            return work(batch)
        finally:
            module.set_lane(0, 0)

    pool = _pool(os.getpid(), threads)
    running: deque[Future[T]] = deque()
    try:
        for batch in batches:
            running.append(pool.submit(in_lane, batch))
            if len(running) > 2 * _LANES:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()


def side_by_side(tasks: Sequence[Callable[[], T]], device: torch.device) -> list[T]:
    """The results of independent tasks. Several processes keep in step, and do one at a time."""
    if distributed.world()[1] > 1:
        return [task() for task in tasks]
    numbers = torch.arange(len(tasks), device=device).unbind()
    return list(overlapped(lambda number: tasks[int(number)](), numbers))


def _is_cpu(batch: Any) -> bool:
    return batch.is_cpu if isinstance(batch, Tensor) else _is_cpu(batch[0])


@lru_cache(maxsize=1)
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Lasting threads, each with its share of torch's. A forked process needs its own."""
    pool, together = ThreadPoolExecutor(_LANES, "torch_polo"), threading.Barrier(_LANES)

    def start(_: int) -> None:
        together.wait()
        _this_thread.is_lane = True
        torch.get_num_threads()  # torch's set-up on first use would undo the next line
        torch.set_num_threads(threads // _LANES)

    list(pool.map(start, range(_LANES)))
    torch.set_num_threads(threads)  # it is also the default for threads yet to start
    return pool
