"""The threads behind the kernels: torch's OpenMP threads on Linux, or else the module's own pool.

A process uses one kind. ``TORCH_POLO_OPENMP=0 pytest tests/ops`` tries every operator on the pool.
"""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import torch

import torch_polo
from torch_polo import ops

pytestmark = pytest.mark.skipif(ops.backend() == "torch", reason="needs the compiled kernels")
HAS_OPENMP = sys.platform == "linux" and torch.backends.openmp.is_available()
# AddressSanitizer's allocator does not survive a fork in the middle of its work.
CAN_FORK = sys.platform == "linux" and "asan" not in os.environ.get("LD_PRELOAD", "")

SET_UP = """
import os, signal, threading
from concurrent.futures import ThreadPoolExecutor
import psutil, torch
from torch_polo import ops

torch.manual_seed(5)
edges, kinds = torch.randint(30, (2, 200)), torch.randint(2, (200,))
csr = ops.build_csr(edges, kinds, 31, torch.tensor([2, 1, 0, 3]))
node = torch.arange(31).repeat(99)
states = ops.States(node, torch.randn(len(node), 8), torch.randn(5, 4), torch.randn(31, 4))

def sample():
    return ops.sample_actions(csr, states).entropy

def work(threads):
    torch.get_num_threads()  # torch's set-up on first use would undo the next line
    torch.set_num_threads(threads)
    return sample()

def threads_started_by_sampling():
    before = psutil.Process().num_threads()
    for _ in range(20):
        assert sample().equal(expected)
    return psutil.Process().num_threads() - before

expected = work(1)
"""

CALLERS = """
print("openmp:", ops.backends.kernels().uses_openmp)

# Large enough that torch starts its own threads. OpenMP's then serve the kernels too.
torch.set_num_threads(3)
torch.ones(10**6).sum()
print("new threads:", threads_started_by_sampling())

with ThreadPoolExecutor(3) as callers:
    print("agree:", all(e.equal(expected) for e in callers.map(work, [2, 4, 3, 1] * 25)))
"""

FORK = """
def keep_busy():
    while not stop.is_set():
        sample()

torch.set_num_threads(2)
stop, statuses = threading.Event(), []
threading.Thread(target=keep_busy).start()
for _ in range(5):
    assert sample().equal(expected)
    if (child := os.fork()) == 0:
        signal.alarm(20)
        started = threads_started_by_sampling()
        os._exit(0 if started == 1 and torch.ones(10**6).sum() == 10**6 else 1)
    statuses.append(os.waitpid(child, 0)[1])
stop.set()
print(statuses)
"""


@cache
def run(openmp):
    """What the scripts print. They share a process, to spare the import of torch."""
    env = os.environ | {"TORCH_POLO_OPENMP": str(int(openmp)), "OMP_NUM_THREADS": "1"}
    folder = Path(torch_polo.__file__).parents[1]
    command = [sys.executable, "-c", SET_UP + CALLERS + FORK * CAN_FORK]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.fixture(params=[False, True][: 1 + HAS_OPENMP], ids=lambda on: "openmp" if on else "pool")
def openmp(request):
    return request.param


def test_threads_follow_torch_and_serve_several_callers_at_once(openmp):
    started = 0 if openmp else 2
    assert run(openmp)[:3] == [f"openmp: {openmp}", f"new threads: {started}", "agree: True"]


@pytest.mark.skipif(not CAN_FORK, reason="needs Linux without a sanitizer")
def test_a_child_forked_during_work_starts_threads_of_its_own(openmp):
    assert run(openmp)[3:] == ["[0, 0, 0, 0, 0]"]
