"""Whole models on a simulated device, and on a GPU if there is one. See scenarios.py."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torch_polo.ops import backend


@pytest.fixture(scope="module", params=["simulated", "gpu"])
def report(request):
    if backend() == "torch":
        pytest.skip("the PyTorch back end uses no kernel")
    if request.param == "gpu":
        if not torch.cuda.is_available():
            pytest.skip("needs a GPU")
        where = "cuda"
    elif torch.cuda.is_available() or torch.__version__ < "2.13":
        pytest.skip("the simulated device needs torch 2.13 and no other accelerator")
    else:
        where = request.getfixturevalue("emulator_path")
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
