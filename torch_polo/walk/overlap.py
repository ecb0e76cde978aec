"""Works on two batches at once, so that one's kernels run while the other is in Python."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

_LANES = 2


def overlapped(work: Callable[[Tensor], T], batches: Sequence[Tensor]) -> Generator[T, None, None]:
    """Yield ``work(batch)`` for each batch in order, computed without gradients."""
    work, threads = torch.no_grad()(work), torch.get_num_threads()
    if threads % _LANES or len(batches) <= _LANES or not batches[0].is_cpu:
        yield from map(work, batches)
        return
    yield work(batches[0])  # alone, since it fills the caches that all share
    pool = _pool(os.getpid(), threads)
    running: deque[Future[T]] = deque()
    try:
        for batch in batches[1:]:
            running.append(pool.submit(work, batch))
            if len(running) > 2 * _LANES:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()


@lru_cache(maxsize=1)
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Lasting threads, each with its share of torch's. A forked process needs its own."""
    pool, together = ThreadPoolExecutor(_LANES, "torch_polo"), threading.Barrier(_LANES)

    def start(_: int) -> None:
        together.wait()
        torch.get_num_threads()  # torch's set-up on first use would undo the next line
        torch.set_num_threads(threads // _LANES)

    list(pool.map(start, range(_LANES)))
    torch.set_num_threads(threads)  # it is also the default for threads yet to start
    return pool
