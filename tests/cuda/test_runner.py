"""The runner carries on after any failure, and never passes without a GPU."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from tests.cuda import supervision

ROOT = Path(__file__).parents[2]
# These tests use no device. One of them stands for a kernel that leaves CUDA unusable.
MISHAPS = """
import os, time, pytest
from tests.cuda import supervision
from tests.cuda.devices import DEVICES

@pytest.fixture
def device():
    return DEVICES["sim"]

def test_breaks_the_device(device):
    device.still_works = lambda: False
    raise RuntimeError("illegal memory access")

def test_gets_a_working_device(device):
    assert device.still_works()

def test_crashes(device):
    os._exit(3)

def test_makes_the_next_one_hang(device):
    supervision._LONGEST_TEST_SECONDS = 0.1

def test_hangs(device):
    time.sleep(3600)

def test_comes_last(device):
    pass
"""


def run(command, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    return subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=240
    )


def run_mishaps(folder, deadline):
    (folder / "test_mishaps.py").write_text(MISHAPS)
    command = [sys.executable, "-m", "tests.cuda.runner", "sim", "-n1", folder / "test_mishaps.py"]
    finished = run(command, OUT=folder, **{supervision.DEADLINE: deadline})
    assert finished.returncode == 1
    assert "FAILED on a SIMULATED device" in (folder / "test-simulated.log").read_text()
    table = pd.read_csv(folder / "test-simulated.tsv", sep="\t", quoting=3)
    return table.set_index(table["test"].str.rpartition("::test_")[2]).groupby(level=0).first()


@pytest.mark.slow
def test_it_carries_on_after_a_broken_device_a_crash_and_a_hang(tmp_path):
    table = run_mishaps(tmp_path, time.time() + 3600)
    assert table["outcome"].to_dict() == {
        **dict.fromkeys(["breaks_the_device", "crashes", "hangs"], "failed"),
        **dict.fromkeys(["gets_a_working_device", "makes_the_next_one_hang"], "passed"),
        "comes_last": "passed",
    }
    assert "illegal memory access" in table["message"]["breaks_the_device"]


@pytest.mark.slow
def test_after_the_deadline_each_test_fails_without_running(tmp_path):
    messages = run_mishaps(tmp_path, 0)["message"]
    assert len(messages) == 6
    assert messages.str.contains("NOT RUN").all()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs make")
def test_without_a_gpu_make_says_so_and_fails_and_installs_nothing(tmp_path):
    command = ["make", "test-cuda", f"PYTHON={sys.executable}", f"VENV={tmp_path / 'venv'}"]
    finished = run(command, CUDA_VISIBLE_DEVICES="", PIP_NO_INDEX=1)
    assert finished.returncode != 0
    assert "NO GPU" in finished.stderr
    assert not (tmp_path / "venv").exists()
