"""Run each page's shell commands in order, with small files and two training steps."""

import os
import re
import runpy
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import soundfile
import tifffile
import wfdb
from PIL import Image
from skimage import data

from deepadmm.cli import main
from tests.microscope import write_microscope_files
from tests.planted import planted
from tests.scans import write_scanner_files

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC_SETS = "train400", "cbsd432", "bsd68", "cbsd68", "classic5", "set12", "set5", "brains"
SHORT_TRAINING = ["--trainer.max_steps=2", "--data.batch_size=2", "--trainer.limit_val_batches=1"]
ENVIRONMENT = {
    **os.environ,
    "PYTHONPATH": str(ROOT),
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "OMP_NUM_THREADS": "1",
}


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def files_of(page):
    """Return the blocks whose first line names a file, without that line."""
    named = (re.match(r"# (\w+\.(?:py|yaml))\n(.*)", b, re.S) for b in blocks(page, "(?:py|yaml)"))
    return dict(each.groups() for each in named if each)


def commands(page):
    lines = "".join(blocks(page, "(?:sh|bash|shell)")).replace("\\\n", " ").splitlines()
    return list(filter(None, (shlex.split(line, comments=True) for line in lines)))


@pytest.fixture
def users_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # The guides to extending import their own files.
    random, photograph = np.random.default_rng(0), Image.fromarray(data.camera()[100:148, 200:248])
    for name in ("photo.png", "photo.jpg", "holes.png"):
        photograph.save(name)
    Image.fromarray(random.random((48, 48)) < 0.5).save("known.png")
    for folder in ("scans", "my_photos", "my_test_photos", *PUBLIC_SETS):
        Path(folder).mkdir()
        for turn in (0, 90):
            photograph.rotate(turn).save(f"{folder}/{turn}.png")
    for name, shape in {"signals": (20, 8), "D": (8, 12), "images": (2, 1, 16, 16)}.items():
        np.save(name, random.random(shape))
    kspace, lines = np.fft.fft2(photograph), np.arange(48) % 3 < 2
    for name, values in {"kspace": kspace * lines, "lines": lines, "kernel": np.eye(3)}.items():
        np.save(name, values)
    with h5py.File("volume.h5", "w") as file:
        file["kspace"] = np.fft.fftshift([kspace * lines] * 2, (1, 2))
    write_scanner_files()
    counts = random.poisson(np.asarray(photograph) / 4 + 2, (3, 48, 48)).astype(np.uint16)
    tifffile.imwrite("frames.tif", counts, photometric="minisblack")
    write_microscope_files()
    np.save("mask_20", lines), Path("levin09").mkdir(), np.save("levin09/1", np.eye(3))
    Path("slices").mkdir()
    for turn in (0, 90):
        Image.fromarray(data.camera()[:96, :96]).rotate(turn).save(f"slices/{turn}.png")
    np.save("filters", random.normal(size=(4, 1, 3, 3)))
    X = random.normal(size=(40, 1)) + random.normal(size=(40, 4))
    y = X @ [1, -1, 0, 0] + 0.1 * random.normal(size=40)
    table = pd.DataFrame(X, columns=list("abcd"))
    table.assign(**{"yield": y}).to_csv("table.csv", index=False)
    table.assign(alpha0=y, alpha7=y + X[:, 2]).to_csv("yeast.csv", index=False)
    for name in ("penguins.csv", "new.csv"):
        table.assign(species=["Adelie", "Gentoo"] * 20, body_mass_g=y).to_csv(name, index=False)
    for prefix in ("", "new_"):
        np.save(f"{prefix}x", random.random((20, 1, 8, 8)))
        np.save(f"{prefix}y", np.arange(20) % 2)
    for folder in ("train/cat", "train/dog", "test/cat", "test/dog"):
        Path("pets", folder).mkdir(parents=True)
        for turn in range(0, 360, 60):
            photograph.rotate(turn).save(f"pets/{folder}/{turn}.png")
    Path("my_shards").mkdir()
    for number in range(2):
        np.save(f"my_shards/{number}", random.normal(size=(4, 16, 48)).astype(np.float16))
    for rank in range(3):
        np.savez(f"shard-{rank}", X=X[rank::3], y=y[rank::3])


def write_recordings():
    values = planted(12, spacing=300).signal.T
    about = {"channel_names": ["MLII", "V1"], "units": ["mV", "mV"]}
    wfdb.write_signals("208", values, fs=360, kind="physical", formats="16", **about)
    Path("night").mkdir(), np.save("probe", values)
    for name in ("clicks.wav", "night/1.wav"):
        soundfile.write(name, values / 2, 8000)
    pd.DataFrame({"time": np.arange(len(values)) / 100, "force": values[:, 0]}).to_csv("log.csv")


def in_processes(*lines):
    """Run the commands in parallel, each as if on its own machine with one device."""
    if sys.platform != "linux":
        pytest.skip("the name of the loopback interface is specific to Linux")
    texts = (re.sub(r"(devices=|per-node )\d+", r"\g<1>1", shlex.join(line)) for line in lines)
    processes = [
        subprocess.Popen([sys.executable, "-m", *shlex.split(text)], env=ENVIRONMENT)
        for text in texts
    ]
    try:
        assert [process.wait(240) for process in processes] == [0] * len(lines)
    finally:
        for process in processes:
            process.terminate()
            process.wait()


def torchrun(words):
    with socket.create_server(("127.0.0.1", 0)) as free:
        start = ["torch.distributed.run", f"--master-port={free.getsockname()[1]}"]
    lines = []
    for node in range(int(words[words.index("--nnodes") + 1])):
        values = {"$NODE": str(node), "$FIRST_MACHINE": "127.0.0.1"}
        lines.append([*start, *(values.get(word, word) for word in words)])
    in_processes(*lines)


@pytest.mark.slow
@pytest.mark.usefixtures("users_files", "no_figures")
@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
def test_the_commands_run(page, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    if page.name in ("recordings.md", "README.md"):
        write_recordings()
    for name, text in files_of(page).items():
        Path(name).write_text(text.replace("seeds: [0, 1, 2]", "seeds: [0]"), encoding="utf-8")
    for program, *words in commands(page):
        words = ["cpu" if word == "cuda" else word for word in words]
        if "--config" in words or words[:1] == ["finetune"]:
            words += SHORT_TRAINING
        if program == "torchrun":
            torchrun(words)
        elif program == "deepadmm" and "--trainer.strategy=ddp" in words:
            in_processes([program, *words])
        elif program == "deepadmm":
            assert main(words) == 0, words
        elif program == "python" and Path(words[0]).is_file():  # a script from the page
            runpy.run_path(words[0], run_name="__main__")
        # The other commands are slow or tested elsewhere, so only check that their targets exist.
        elif program == "make":
            assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text(encoding="utf-8")
        elif program == "python" and words[0] == "-m":
            module = ROOT / words[1].replace(".", "/")
            assert module.with_suffix(".py").exists() or (module / "__main__.py").exists()
        else:
            assert program in ("bash", "pip", "python")
            assert (ROOT / words[program == "pip"]).exists()
    if page.name == "paper.md":
        assert "ADMM, log penalty &" in Path("runs/paper/results.tex").read_text(encoding="utf-8")
        assert pd.read_csv("runs/paper/results.csv")["val_nmse_db"].lt(0).sum() == 12
        assert Path("runs/paper/iterations.pdf").stat().st_size


def test_the_tutorial_shows_the_files_of_its_example():
    example = {path.name: path.read_text("utf-8") for path in ROOT.glob("examples/paper/*.*")}
    assert files_of(ROOT / "docs/paper.md") == example
