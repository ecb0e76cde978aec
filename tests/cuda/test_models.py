"""Whole models on a simulated device, and on a GPU if there is one. See scenarios.py."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torch_polo.ops import backend

pytestmark = pytest.mark.skipif(backend() == "torch", reason="needs the compiled kernels")
has_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
can_simulate = pytest.mark.skipif(
    torch.cuda.is_available() or torch.__version__ < "2.13", reason="needs torch 2.13 without a GPU"
)


@pytest.fixture(
    scope="module",
    params=[pytest.param("simulated", marks=can_simulate), pytest.param("gpu", marks=has_gpu)],
)
def report(request):
    where = "cuda" if request.param == "gpu" else request.getfixturevalue("emulator_path")
    command = [sys.executable, Path(__file__).with_name("scenarios.py"), where]
    env = {name: value for name, value in os.environ.items() if name != "TORCH_POLO_CUDA"}
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, env=env).stdout)


@pytest.mark.parametrize(
    "scenario",
    [
        "strictness",
        "routing",
        "node_table",
        "mining",
        "paper",
        "default",
        "inductive",
        "deterministic",
    ],
)
def test_scenario_gives_what_the_cpu_gives(report, scenario):
    if report[scenario] is not None:
        pytest.fail(report[scenario], pytrace=False)
