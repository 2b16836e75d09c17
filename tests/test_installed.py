"""The main job as a new user meets it: pip install, train, and restore a photograph."""

import os
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage import data
from skimage.metrics import peak_signal_noise_ratio

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.skipif(
    not (ROOT / ".git").exists() or sys.platform == "win32", reason="needs git and POSIX paths"
)


def run(*words, cwd, **more):
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    finished = subprocess.run(
        list(map(str, words)),
        cwd=cwd,
        env=variables | more,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert finished.returncode == 0, finished.stderr
    return finished


@pytest.fixture
def clone(tmp_path):
    """What a clone of the working tree would hold."""
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.stdout.split("\0")[:-1]:
        if (ROOT / name).exists():
            (tmp_path / "clone" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, tmp_path / "clone" / name, follow_symlinks=False)
    return tmp_path / "clone"


@pytest.fixture
def scripts(tmp_path):
    """A new environment's bin. It borrows our libraries, but not the .pth file of our deepadmm."""
    home = tmp_path / "environment"
    venv.create(home, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(home)}))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    return home / "bin"


@pytest.mark.slow
def test_train_py_trains_in_a_fresh_clone_and_its_run_restores_a_photograph(clone, scripts):
    python, offline = scripts / "python", ["--no-index", "--no-deps", "--no-build-isolation"]
    run(python, "-m", "pip", "install", *offline, ".", cwd=clone, CC="false", CXX="false")
    assert not list(scripts.parent.rglob("kernel-*.so"))  # with no compiler, it still installs
    where = run(python, "-c", "import deepadmm; print(deepadmm.__file__)", cwd=scripts)
    assert Path(where.stdout).is_relative_to(scripts.parent)

    words = ["--config", "denoise-quick", "--trainer.max_steps=40"]
    trained = run(python, "train.py", *words, cwd=clone)
    assert "step 40," in trained.stdout
    assert not trained.stderr

    clean = data.camera()[64:256, 160:352]
    noisy = (clean + np.random.default_rng(0).normal(0, 25, clean.shape)).clip(0, 255).round()
    Image.fromarray(noisy.astype(np.uint8)).save(clone.parent / "noisy.png")
    words = ["noisy.png", "-o", "restored.png", "--model", "clone/runs/denoise-quick"]
    run(scripts / "deepadmm", "restore", *words, cwd=clone.parent)
    restored = np.asarray(Image.open(clone.parent / "restored.png"))
    before, after = (peak_signal_noise_ratio(clean, x, data_range=255) for x in (noisy, restored))
    assert after > before + 4
