import os
import platform
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import torch

from torch_polo.ops.cuda.launch import Launcher, gpu_launcher

HERE = Path(__file__).parent
COMPILER = shlex.split(os.environ.get("CXX", "c++"))
has_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.fixture(scope="session")
def emulator_path(tmp_path_factory):
    if not shutil.which(COMPILER[0]):
        pytest.skip("needs a C++ compiler")
    if platform.system() != "Linux" or platform.machine() not in ("x86_64", "aarch64"):
        pytest.skip("needs Linux on x86-64 or AArch64")
    path = tmp_path_factory.mktemp("emulator") / "emulator.so"
    flags = "-std=c++17 -O0 -fno-omit-frame-pointer -shared -fPIC -Wl,-Bsymbolic -Wall -Wextra"
    source = [f"-I{HERE.parents[1] / 'csrc'}", HERE / "emulator.cpp"]
    subprocess.run([*COMPILER, *flags.split(), "-Werror", *source, "-o", path], check=True)
    return path


@pytest.fixture(scope="session")
def emulator(emulator_path):
    return runpy.run_path(str(HERE / "emulation.py"))["load"](emulator_path)


@pytest.fixture(params=["emulated", pytest.param("gpu", marks=has_gpu)])
def target(request):
    """A launcher, and the device whose tensors it takes."""
    if request.param == "gpu":
        device = torch.device("cuda", 0)
        yield gpu_launcher(device), device
        return
    # This makes torch fill new tensors with NaN, so reading what was never written shows.
    before = torch.are_deterministic_algorithms_enabled()
    torch._C._set_deterministic_algorithms(True)
    yield Launcher(request.getfixturevalue("emulator")), torch.device("cpu")
    torch._C._set_deterministic_algorithms(before)
