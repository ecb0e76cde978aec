"""The switch in cmake/cuda.cmake, with a CUDA compiler that always fails."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "cmake" / "cuda.cmake"
pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cmake"), reason="needs Linux and CMake"
)


def install(folder, switch):
    """Build and install a project that holds nothing but the CUDA part."""
    (folder / "CMakeLists.txt").write_text(
        f'cmake_minimum_required(VERSION 3.18)\nproject(p NONE)\ninclude("{SCRIPT}")\n'
    )
    env = os.environ | {"TORCH_POLO_CUDA": switch, "CUDACXX": shutil.which("false")}
    steps = "cmake -S . -B build && cmake --build build && cmake --install build --prefix out"
    done = subprocess.run(steps, shell=True, cwd=folder, env=env, capture_output=True, text=True)
    files = [path.name for path in folder.glob("out/torch_polo/*")]
    return done.returncode == 0, " ".join((done.stdout + done.stderr).split()), files


def test_a_failed_build_is_reported_and_blocks_nothing(tmp_path):
    succeeded, output, files = install(tmp_path, "")
    assert succeeded and "installed without them" in output
    assert files == ["cuda_build.log"]


def test_a_failed_build_is_an_error_when_forced(tmp_path):
    succeeded, output, _ = install(tmp_path, "1")
    assert not succeeded and "TORCH_POLO_CUDA=1, but the CUDA kernels did not build" in output


def test_no_build_is_tried_when_switched_off(tmp_path):
    succeeded, output, files = install(tmp_path, "0")
    assert succeeded and "left out" in output and not files


def test_another_value_is_refused(tmp_path):
    succeeded, output, _ = install(tmp_path, "maybe")
    assert not succeeded and "must be 0, 1 or unset" in output
