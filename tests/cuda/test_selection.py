"""The check on first use. The CPU stands in for the GPU, and the emulator for its kernels."""

import ctypes
import warnings

import pytest
import torch

from torch_polo.ops.backends import load_extension
from torch_polo.ops.cuda import launch, selection
from torch_polo.ops.cuda.operators import OPERATORS

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def unchecked(monkeypatch):
    monkeypatch.setattr(selection, "_DEVICE_TYPE", "cpu")
    monkeypatch.setattr(selection, "_launchers", {})
    monkeypatch.delenv("TORCH_POLO_CUDA", raising=False)


@pytest.fixture
def install(monkeypatch):
    return lambda start: monkeypatch.setattr(
        selection, "gpu_launcher", lambda _: launch.Launcher(start)
    )


def falls_back(match):
    with pytest.warns(RuntimeWarning, match=match) as caught:
        assert [selection.kernel_for(name, CPU) for name in OPERATORS] == [None] * len(OPERATORS)
    assert len(caught) == 1


def test_sound_kernels_are_checked_once_and_used(emulator, install):
    started = []
    install(lambda kernel, *rest: (started.append(kernel), emulator(kernel, *rest)))
    state = torch.get_rng_state()
    with warnings.catch_warnings(), torch.autocast("cpu"):
        warnings.simplefilter("error", RuntimeWarning)
        assert selection.kernel_for("expand_beam", CPU) is not None
    count = len(started)
    assert len(set(started)) == 13
    assert all(selection.kernel_for(name, CPU) for name in OPERATORS) and len(started) == count
    assert selection.kernel_for("lstm_cell", CPU) is None
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("kernel", "result", "operator"),
    [
        ("score_states", "entropy", "sample_actions"),
        ("action_log_prob", "log_prob", "action_log_prob"),
        ("pieces_backward", "grad_nodes", "actions_backward"),
        ("branches_backward", "grad_rel", "actions_backward"),
        ("expand_pieces", "total", "expand_beam"),
        ("match_metapath", "match", "match_metapath"),
    ],
)
def test_one_wrong_number_turns_the_kernels_off(emulator, install, kernel, result, operator):
    def start(name, items, arguments):
        emulator(name, items, arguments)
        if name == kernel:
            kind, address = arguments[result]
            (ctypes.c_int64 if kind == "int64" else ctypes.c_float).from_address(address).value += 9

    install(start)
    falls_back(f"{operator} differs from its PyTorch form")


def test_a_failed_launch_turns_the_kernels_off(install):
    def start(*_):
        raise RuntimeError("no kernel image is available")

    install(start)
    falls_back("no kernel image is available")


def test_absent_kernels_say_how_to_get_them(monkeypatch):
    monkeypatch.setattr(launch, "load_extension", lambda _: load_extension("_C_absent"))
    falls_back("reinstall with nvcc on the PATH and TORCH_POLO_CUDA=1")


def test_a_full_gpu_is_not_held_against_the_kernels(emulator, install):
    def start(*_):
        raise torch.OutOfMemoryError

    install(start)
    with pytest.raises(torch.OutOfMemoryError):
        selection.kernel_for("sample_actions", CPU)
    install(emulator)
    assert selection.kernel_for("sample_actions", CPU) is not None


def test_the_switch_turns_the_kernels_off_without_a_warning(monkeypatch, recwarn):
    monkeypatch.setenv("TORCH_POLO_CUDA", "0")
    assert selection.kernel_for("sample_actions", CPU) is None
    assert not recwarn


def test_deterministic_mode_avoids_the_atomic_additions(emulator, install, monkeypatch):
    install(emulator)
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    assert [n for n in OPERATORS if not selection.kernel_for(n, CPU)] == ["actions_backward"]


def test_the_compiled_module_reports_a_launch_that_fails():
    try:
        module = load_extension("_C_cuda")
    except ModuleNotFoundError:
        pytest.skip("needs the CUDA build")
    arguments = dict.fromkeys(
        ["childptr", "label", "metapath", "head", "steps", "match"], ("none", 0)
    )
    arguments["length"] = "int", 0
    absent_device = 10_000
    module.launch("match_metapath", 0, arguments, absent_device, 0)  # no items, so no launch
    with pytest.raises(RuntimeError, match="CUDA could not launch match_metapath"):
        module.launch("match_metapath", 1, arguments, absent_device, 0)
