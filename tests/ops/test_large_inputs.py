import os
import signal
import sys
import threading
from functools import cache
from pathlib import Path

import pytest
import torch

from torch_polo import ops
from torch_polo.ops.policy import arguments
from torch_polo.ops.sum_endpoints import sum_endpoints

from .oracle import NO_EDGE, ids, rows, threads

LEAVES = 100_000
STATM = Path("/proc/self/statm")
ZERO, LAST = ids([0]), ids([LEAVES])


@cache
def star():
    leaves = torch.arange(1, LEAVES + 1)
    return ops.build_csr(torch.stack([leaves * 0, leaves]), leaves * 0, LEAVES + 1, ids([1, 0]))


def at_the_centre(count):
    """States that much prefer the last leaf."""
    node_emb, rel_emb = torch.zeros(LEAVES + 1, 1), torch.tensor([[30.0], [0], [0]])
    node_emb[-1] = 30
    return ops.States(ZERO.repeat(count), torch.ones(count, 2), rel_emb, node_emb)


def to_the_ends(csr, states, ptr, score):
    stopped, count = (ptr * 0, ids([]), torch.zeros(0)), len(ptr) - 1
    tables = ids([[0, LEAVES + 1]] * count), ids([NO_EDGE] * count), ids([], count, 0)
    return sum_endpoints(csr, states, ptr, score, stopped, *tables, 1)


def test_the_last_leaf_of_a_star_is_reached(backend):
    csr, states = star(), at_the_centre(1)
    search = csr, states, ids([0, 1]), torch.zeros(1)
    assert ops.sample_actions(csr, states, ZERO.repeat(3)).neighbour.tolist() == [LEAVES] * 3
    assert ops.action_log_prob(csr, states, ZERO, ZERO, LAST, joint=False) > -1e-4
    assert ops.expand_beam(*search, 1).neighbour == LAST
    assert ops.expand_merged(*search, ZERO, 1, cutoff=1e-4)[0].neighbour == LAST
    assert ops.expand_guided(*search, ZERO, LAST, 0, 1).neighbour == LAST
    assert to_the_ends(*search)[0] == LAST
    counts = ops.count_paths(csr, ops.build_trie(ZERO, ids([[1, 0]])), ids([1]), ZERO, LAST[None])
    assert rows(*counts) == [(0, 0, 1, pytest.approx(1 / LEAVES))]


@pytest.mark.skipif(
    ops.backend() == "torch"
    or sys.platform != "linux"
    or "asan" in os.environ.get("LD_PRELOAD", ""),
    reason="needs the compiled kernels, /proc and an allocator that reuses memory",
)
def test_memory_stays_flat_over_many_calls():
    csr, states, pages = star(), at_the_centre(1), []
    for _ in range(2):
        for _ in range(20):  # each makes 3 MB of results
            ops.expand_beam(csr, states, ids([0, 1]), torch.zeros(1), LEAVES)
        pages.append(int(STATM.read_text().split()[1]))
    assert (pages[1] - pages[0]) * os.sysconf("SC_PAGE_SIZE") < 25e6


def long_call(name, queries):
    """A call that reads 3 * 10**10 edges, which takes a minute or so unless it is interrupted."""
    count = 300_000
    csr, states, zeros = star(), at_the_centre(count), ZERO.repeat(count)
    search = csr, states, torch.arange(queries + 1) * count // queries, torch.zeros(count)
    backward = *arguments(csr, states), True, ZERO, ZERO, LAST, torch.ones(1), None, True
    trie = ops.build_trie(ZERO, ids([[0, 1]]))
    return {
        "sample_actions": lambda: ops.sample_actions(csr, states, ZERO),
        "actions_backward": lambda: torch.ops.torch_polo.actions_backward(*backward),
        "expand_beam": lambda: ops.expand_beam(*search, 1),
        "expand_merged": lambda: ops.expand_merged(*search, zeros, 1),
        "expand_guided": lambda: ops.expand_guided(*search, zeros, LAST.repeat(queries), 0, 1),
        "sum_endpoints": lambda: to_the_ends(*search),
        "count_paths": lambda: ops.count_paths(csr, trie, zeros, zeros, zeros[:, None]),
    }[name]


@pytest.mark.skipif(ops.backend() == "torch", reason="needs the compiled kernels")
@pytest.mark.parametrize(
    "name",
    [
        "sample_actions",
        "actions_backward",
        "expand_beam",
        "expand_merged",
        "expand_guided",
        "sum_endpoints",
        "count_paths",
    ],
)
def test_ctrl_c_interrupts_a_long_kernel(name, monkeypatch):
    call, module = long_call(name, queries=2), ops.backends.kernels()
    kernel = getattr(module, name)
    timer = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])

    def start_timer_and_run(*args):
        timer.start()
        return kernel(*args)

    monkeypatch.setattr(module, name, start_timer_and_run)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with threads(2), pytest.raises(KeyboardInterrupt):
            call()
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
        monkeypatch.setattr(module, name, kernel)  # or the next call would start the timer again
    with threads(2):
        assert ops.sample_actions(star(), at_the_centre(1)).neighbour == LAST
