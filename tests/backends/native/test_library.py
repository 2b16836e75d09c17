"""Finding the kernel, switching it off, and the checks that protect its memory."""

import ctypes
import os
import shutil
import signal as signals
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import deepadmm as da
from deepadmm.backends.native import base, library
from deepadmm.backends.native.arrays import address
from deepadmm.backends.native.filters import geometry_of
from deepadmm.network.exact.solving import Options, solve

PACKAGE = Path(da.__file__).parent


def version(folder, **variables):
    environment = {**os.environ, library.SWITCH: "", **variables}
    code = "import sys; sys.meta_path[:] = [f for f in sys.meta_path if 'editable' not in str(f)]\n"
    code += "from deepadmm.cli import main; main(['--version'])"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    )
    return done.stdout + done.stderr


def test_a_clone_finds_the_installed_kernel_unless_it_is_stale(tmp_path, build):
    unbuilt = shutil.ignore_patterns("*.so", "__pycache__", "pretrained")
    shutil.copytree(PACKAGE, tmp_path / "deepadmm", ignore=unbuilt)
    installed = {"PYTHONPATH": str(build.path.parents[3]), library.SWITCH: build.build}
    assert f"native kernel: {build.build}" in version(tmp_path, **installed)
    assert "is off" in version(tmp_path, **{**installed, library.SWITCH: "off"})
    with (tmp_path / "deepadmm/backends/native/kernel/fft.h").open("a") as source:
        source.write("// changed\n")
    assert "no kernel was built" in version(tmp_path, PYTHONPATH=installed["PYTHONPATH"])


def coding():
    return da.ADMMNet([da.ConvDictionary(1, 16, (5, 5))], threshold=1.0), torch.randn(1, 1, 32, 32)


def test_the_switch_turns_it_off_and_names_its_values(monkeypatch, calls):
    net, signal = coding()
    monkeypatch.setenv(library.SWITCH, "off")
    assert net.solve(signal).converged.all()
    assert not calls
    monkeypatch.setenv(library.SWITCH, "no")
    with pytest.raises(ValueError, match="DEEPADMM_KERNEL must be off"):
        net.solve(signal)


@pytest.mark.parametrize(
    "array", [np.zeros((3, 2), "f4"), np.zeros((2, 3), "f8"), np.zeros((3, 2), "f4").T]
)
def test_a_wrong_array_gives_no_pointer(array):
    with pytest.raises(ValueError, match=r"contiguous float32 array of shape \(2, 3\)"):
        address(array, (2, 3), np.float32)
    with pytest.raises(ValueError, match=r"contiguous torch.float32 array of shape \(2, 3\)"):
        address(torch.from_numpy(array), (2, 3), torch.float32)


@pytest.mark.skipif("ASAN_OPTIONS" in os.environ, reason="the sanitizer aborts in place of raising")
def test_a_failed_allocation_raises(build):
    filters = np.ones((4, 3, 3, 1), np.float32)
    arguments = geometry_of(filters, (8, 8)), ctypes.c_void_p(filters.ctypes.data)
    with pytest.raises(MemoryError, match="native kernel"):
        build(
            "make_filter_coder",
            ctypes.pointer(ctypes.c_void_p()),
            0,
            library.Options(2**50, 2, 0, 0),
            *arguments,
        )


def test_ctrl_c_is_seen_between_short_calls(build, monkeypatch):
    (net, signal), steps, call = coding(), [], library.Kernel.__call__

    def interrupted(kernel, name, *arguments):
        if name == "run_steps":
            steps.append(arguments[1].count)
            if len(steps) == 4:
                signals.raise_signal(signals.SIGINT)
        return call(kernel, name, *arguments)

    monkeypatch.setattr(library.Kernel, "__call__", interrupted)
    monkeypatch.setattr(base, "_WORK_PER_CALL", 2 * 32 * 32 * 16 * 25)
    with pytest.raises(KeyboardInterrupt):
        net.solve(signal)
    assert steps == [1, 2, 2, 2]
    assert net.solve(signal).converged.all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::deepadmm.ConvergenceWarning")
def test_sparse_indices_are_right_beyond_two_billion_codes(build):
    """Only the last atom matches the one pulse, which lies in the last position."""
    if build.build != next(iter(library.installed_kernels())) or "ASAN_OPTIONS" in os.environ:
        pytest.skip("one quick build is enough")
    filters, signal = torch.zeros(8200, 1, 1, 1), torch.zeros(1, 1, 512, 512)
    filters[-1], signal[..., -1, -1] = 1, 3
    net = da.ADMMNet([da.ConvDictionary.from_tensor(filters)], threshold=1.0, rho=1.0)
    code = solve(net.last_stage, signal, None, Options(0, 2, choose_rho=False, sparse=True)).codes[
        0
    ]
    assert code.numel() > 2**31
    assert code.indices().tolist() == [[0], [8199], [511], [511]]
