"""Training in real processes: two ranks on loopback, and one that is killed."""

import functools
import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import deepadmm as da
from deepadmm.cli import main
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from tests.runs import IMAGES, SIGNALS, STOP, assert_same_weights, on_shards, resume, train

ROOT = Path(__file__).parents[2]


def launch(*words, **variables):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **variables}
    command = [sys.executable, str(ROOT / "train.py"), "--trainer.accelerator=cpu", *words]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_two_ranks_equal_one_process_on_the_joined_batch(tmp_path):
    run = tmp_path / "run"
    finished = launch(
        *SIGNALS,
        f"--output={run}",
        "--trainer.strategy=ddp",
        "--trainer.devices=2",
        "--trainer.callbacks+=tests.training.probes.Witness",
        WITNESS=str(tmp_path),
        MASTER_ADDR="127.0.0.1",
        GLOO_SOCKET_IFNAME="lo",
    )
    assert finished.returncode == 0, finished.stderr
    assert "warning" not in finished.stderr.lower()
    ranks = [torch.load(tmp_path / f"rank-{rank}.pt") for rank in (0, 1)]
    first, second = (rank["batch"] for rank in ranks)
    assert not torch.equal(first["clean"], second["clean"])

    with quiet_lightning():
        learner = TrainingCLI(SIGNALS).model
    learner.load_state_dict(ranks[0]["weights"])
    loss = learner.outcome({key: torch.cat([first[key], second[key]]) for key in first}).loss
    learned = [p for p in learner.parameters() if p.requires_grad]
    expected = torch.autograd.grad(loss.mean().log(), learned, materialize_grads=True)
    assert max(gradient.abs().max() for gradient in expected) > 1e-3
    for rank in ranks:
        torch.testing.assert_close(rank["gradients"], list(expected), atol=1e-6, rtol=1e-4)

    writers = [any(path.startswith(str(run)) for path in rank["written"]) for rank in ranks]
    assert writers == [True, False]
    assert finished.stdout.count("The run is in") == 1


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    words = [*IMAGES, "--trainer.max_steps=6", STOP]
    killed = launch(
        *words, f"--output={tmp_path / 'cut'}", STOP_WITH="SIGKILL", OMP_NUM_THREADS="1"
    )
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert main(["train", "--resume", str(tmp_path / "cut")]) == 0
    assert train(tmp_path / "whole", *words) == 0
    cut, whole = (da.load(tmp_path / name / "model.safetensors") for name in ("cut", "whole"))
    torch.testing.assert_close(cut.state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.fixture
def loopback(monkeypatch):
    if sys.platform != "linux":
        pytest.skip("names the loopback interface")
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_spawned_workers_give_the_same_weights(tmp_path, monkeypatch):
    train(tmp_path / "alone", *IMAGES)
    spawning = functools.partial(torch.utils.data.DataLoader, multiprocessing_context="spawn")
    monkeypatch.setattr(
        "deepadmm.training.datamodule.DataLoader",
        lambda *a, **k: (spawning if k.get("num_workers") else spawning.func)(*a, **k),
    )
    assert train(tmp_path / "helped", *IMAGES, "--data.workers=1") == 0
    assert_same_weights(tmp_path / "alone", tmp_path / "helped")


@pytest.mark.slow
@pytest.mark.usefixtures("loopback", "no_figures")
def test_ddp_on_one_device_equals_no_ddp(tmp_path):
    finished = launch(*SIGNALS, f"-o={tmp_path}/ddp", "--trainer.strategy=ddp")
    assert finished.returncode == 0, finished.stderr
    train(tmp_path / "plain", *SIGNALS)
    assert_close(*(da.load(tmp_path / name).state_dict() for name in ("ddp", "plain")))


@pytest.mark.slow
@pytest.mark.usefixtures("loopback", "no_figures")
def test_two_ranks_share_the_shards_as_one_process_with_twice_the_batch(tmp_path):
    words = ["--config=activations", *on_shards(tmp_path), "--trainer.max_steps=20"]
    ranks = "--trainer.strategy=ddp", "--trainer.devices=2", "--data.batch_size=8"
    finished = launch(*words, *ranks, f"-o={tmp_path}/ddp")
    assert finished.returncode == 0, finished.stderr
    assert "warning" not in finished.stderr.lower()
    assert train(tmp_path / "one", *words) == 0
    weights = (da.load(tmp_path / name).state_dict() for name in ("ddp", "one"))
    assert_close(*weights, rtol=0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("loopback")
def test_ddp_spawn_gives_a_ranks_error_in_one_line_and_resumes(tmp_path, capfd):
    words = [*SIGNALS, "--trainer.strategy=ddp_spawn", "--trainer.devices=2"]
    assert train(tmp_path, *words, "--trainer.callbacks+=tests.training.probes.Complain") == 1
    assert capfd.readouterr().err == "deepadmm: error: the last rank gives up\n"
    assert resume(tmp_path, "--trainer.callbacks=null") == 0
    assert "step 6" in capfd.readouterr().out
    assert pd.read_csv(tmp_path / "metrics.csv")["step"].tolist() == [0, 2, 4, 6]
    assert "ddp_spawn" in (tmp_path / "config.yaml").read_text()
    assert (tmp_path / "loss.png").exists()
    best = f"--model.start_from={tmp_path}/best.safetensors"
    assert train(tmp_path / "best", *SIGNALS, best, "--trainer.max_steps=0") == 0
    errors = [
        pd.read_csv(run / "metrics.csv")["val_nmse_db"] for run in (tmp_path, tmp_path / "best")
    ]
    assert errors[0].min() == pytest.approx(errors[1][0])


@pytest.mark.slow
@pytest.mark.usefixtures("loopback")
def test_a_sweep_on_two_devices_runs_each_trial_once(tmp_path, capfd):
    sweep = "{base: dictionary-learning, seeds: [0], grid: {model.network.iterations: [2, 3]}}"
    (tmp_path / "sweep.yaml").write_text(sweep)
    words = ["--trainer.accelerator=cpu", "--trainer.devices=2", "--trainer.max_steps=32"]
    assert main(["ablate", f"-c={tmp_path}/sweep.yaml", f"-o={tmp_path}/out", *words]) == 0
    printed = capfd.readouterr()
    assert [line[:5] for line in printed.err.splitlines()] == ["[1/2]", "[2/2]"]
    assert printed.out.count("The results are in") == 1
    assert pd.read_csv(tmp_path / "out/results.csv")["val_loss"].nunique() == 2
