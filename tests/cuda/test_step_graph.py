"""``model.cuda_graph``: on CUDA with real graphs, and otherwise with simulated ones."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback

import deepadmm as da
from deepadmm.cli import main
from deepadmm.training import cuda_graph
from deepadmm.training.datamodule import Signals
from tests.cuda.shipped import CONFIGS, small
from tests.cuda.simulated import NAME
from tests.cuda.simulated_graphs import SimulatedRecorder

pytestmark = pytest.mark.usefixtures("no_figures")
GRAPH, STEPS = "--model.cuda_graph=true", 10


class CopyHalfway(Callback):
    def on_train_batch_start(self, trainer, *_):
        folder = Path(trainer.default_root_dir)
        if trainer.global_step == STEPS // 2 and folder.name == "graph":
            shutil.copytree(folder, folder.with_name("resumed"))


@pytest.fixture
def replays(device, monkeypatch):
    """A list that grows by one at each replay of a graph."""
    if device.type == NAME:
        for module in ("cuda_graph", "step"):
            monkeypatch.setattr(f"deepadmm.training.{module}.CudaRecorder", SimulatedRecorder)
    # Ten steps then meet both kinds of step several times.
    monkeypatch.setattr("deepadmm.training.optim.soap._RENEWALS", ((2, 3), (0, 1)))
    replayed, capture = [], cuda_graph.CapturedStep._capture

    def counting(*arguments):
        graph = capture(*arguments)
        return graph._replace(replay=lambda: replayed.append(graph.replay()))

    monkeypatch.setattr(cuda_graph.CapturedStep, "_capture", counting)
    return replayed


def train(folder, device, words, *more, steps=STEPS, precision=None):
    schedule = f"--trainer.max_steps={steps}", f"--trainer.val_check_interval={STEPS // 2}"
    flags = *schedule, "--trainer.enable_progress_bar=false", *device.trainer_flags(precision)
    with device.running():
        return main(["train", f"--output={folder}", *words, *flags, *more])


def without_graphs(monkeypatch):
    """Every step is then a warm-up, with the same optimiser and the same kernels."""
    call = cuda_graph.CapturedStep.__call__

    def eager(step, batch):
        step._warm.clear()
        return call(step, batch)

    monkeypatch.setattr(cuda_graph.CapturedStep, "__call__", eager)


def assert_same_run(device, found, expected):
    """SOAP's first step magnifies rounding, so only a deterministic device can be exact."""
    if device.is_deterministic:
        weights = (da.load(folder).state_dict() for folder in (found, expected))
        torch.testing.assert_close(*weights, rtol=0, atol=0)
    assert_like_run(found, expected)


def assert_like_run(found, expected):
    tables = (
        pd.read_csv(f / "metrics.csv")[["step", "loss", "val_loss"]] for f in (found, expected)
    )
    pd.testing.assert_frame_equal(*tables, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("name", sorted(set(CONFIGS) - {"reconstruct", "activations"}))
def test_replays_take_the_eager_steps(name, device, replays, tmp_path, monkeypatch):
    words = small(name, tmp_path, iterations=2)
    assert train(tmp_path / "graph", device, words, GRAPH) == 0
    assert len(replays) >= STEPS - 2
    without_graphs(monkeypatch)
    assert train(tmp_path / "eager", device, words, GRAPH) == 0
    assert_same_run(device, tmp_path / "graph", tmp_path / "eager")


def test_photon_counts_are_split_outside_the_graph(device, replays, tmp_path, monkeypatch):
    words = [*small("denoise-recorrupt", tmp_path, 2), "--data={noise: photon, gain: 2}"]
    assert train(tmp_path / "graph", device, words, GRAPH) == 0
    assert len(replays) >= STEPS - 2
    without_graphs(monkeypatch)
    assert train(tmp_path / "eager", device, words, GRAPH) == 0
    assert_same_run(device, tmp_path / "graph", tmp_path / "eager")


def test_a_top_k_run_takes_eager_steps(device, replays, tmp_path, capsys):
    assert train(tmp_path / "run", device, small("activations", tmp_path), GRAPH) == 0
    assert not replays
    assert "cuda_graph does nothing for TopKNet" in capsys.readouterr().err


def test_each_kind_of_batch_gets_its_own_graph(device, replays, tmp_path, monkeypatch):
    kinds = {"blur": 0.5, "mask": 0.25, "downsample": 0.25}
    constants = {"_KINDS": kinds, "_VALID": 0.5, "_KERNEL_SIDES": [19], "_SCALES": {2: 1.0}}
    for constant, value in constants.items():
        monkeypatch.setattr(f"deepadmm.data.degradations.assorted.{constant}", value)
    words = small("reconstruct", tmp_path, iterations=2)
    assert train(tmp_path / "graph", device, words, GRAPH, steps=25) == 0
    assert len(replays) >= 25 - 8
    without_graphs(monkeypatch)
    assert train(tmp_path / "eager", device, words, GRAPH, steps=25) == 0
    assert_same_run(device, tmp_path / "graph", tmp_path / "eager")


@pytest.mark.parametrize("name", ["denoise-quick", "denoise-v2"])
@pytest.mark.parametrize("precision", [None, "bf16-mixed"])
def test_it_trains_as_without_and_resumes_either_way(name, precision, device, replays, tmp_path):
    words, probe = small(name, tmp_path, 2), f"--trainer.callbacks+={__name__}.CopyHalfway"
    assert train(tmp_path / "graph", device, words, GRAPH, probe, precision=precision) == 0
    assert train(tmp_path / "plain", device, words, precision=precision) == 0
    shutil.copytree(tmp_path / "resumed", tmp_path / "switched")
    with device.running():
        assert main(["train", f"--resume={tmp_path}/resumed"]) == 0
        assert main(["train", f"--resume={tmp_path}/switched", "--model.cuda_graph=false"]) == 0
    assert_same_run(device, tmp_path / "resumed", tmp_path / "graph")
    assert_like_run(tmp_path / "switched", tmp_path / "graph")
    assert_like_run(tmp_path / "plain", tmp_path / "graph")


def test_a_divergence_in_a_replay_is_named(device, replays, tmp_path, monkeypatch, capsys):
    draw = Signals.batch

    def spoiled(data, number, **ranks):
        batch = draw(data, number, **ranks)
        return batch | {"clean": batch["clean"] * (torch.nan if number == 6 else 1)}

    monkeypatch.setattr(Signals, "batch", spoiled)
    assert train(tmp_path / "run", device, small("denoise-quick", tmp_path, 2), GRAPH) == 1
    assert "not finite at step 7." in capsys.readouterr().err
    assert len(replays) >= 6


@pytest.mark.parametrize(
    ("flag", "precision", "cause"),
    [
        ("--trainer.accumulate_grad_batches=2", None, "accumulate_grad_batches"),
        ("--model.margin=0", "16-mixed", "bf16-mixed works"),
    ],
)
def test_what_needs_the_host_is_refused(flag, precision, cause, device, replays, tmp_path, capsys):
    words = *small("denoise-quick", tmp_path, 2), GRAPH, flag
    assert train(tmp_path / "run", device, words, precision=precision) == 1
    assert cause in capsys.readouterr().err


def test_a_step_that_reads_a_value_is_named(device, replays, tmp_path, capsys):
    if device.type != NAME:
        pytest.skip("a failed capture can spoil the process for the other tests")
    words = *small("denoise-quick", tmp_path, 2), "--model.network.untied=[]"
    assert train(tmp_path / "run", device, words, GRAPH, "--model.network.gradient=implicit") == 1
    assert "cannot be captured" in capsys.readouterr().err
