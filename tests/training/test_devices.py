"""What a GPU or a Mac would do, as far as a CPU can show it."""

import pandas as pd
import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator

from deepadmm.cli import main
from deepadmm.data.degradations import DegradationConfig, build_degradation
from deepadmm.training.objectives.built_in import MatchCodes
from tests.runs import IMAGES, SIGNALS, train

pytestmark = pytest.mark.usefixtures("no_figures")


def half(scale):
    probe = f"{{class_path: tests.training.probes.HalfOnCpu, init_args: {{scale: {scale}}}}}"
    return f"--trainer.plugins={probe}"


@pytest.mark.slow
@pytest.mark.parametrize("words", [IMAGES, ["--config=dictionary-learning"]], ids=["conv", "dense"])
def test_16_mixed_trains_on_after_its_scaler_overflows(words, tmp_path, capsys):
    steps = ["--trainer.max_steps=30", "--trainer.val_check_interval=2"]
    assert train(tmp_path, *words, *steps, half(2**28)) == 0
    assert not capsys.readouterr().err
    checkpoint = torch.load(tmp_path / "checkpoints/last.ckpt")
    assert checkpoint["HalfOnCpu"]["scale"] < 2**26
    losses = pd.read_csv(tmp_path / "metrics.csv")["val_loss"]
    assert losses.iloc[-1] < losses.iloc[0] - 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "step"),
    [(lambda loss: loss + torch.inf, 1), (lambda loss: loss + (0 * loss).sqrt(), 15)],
    ids=["the loss", "the gradient at any scale"],
)
def test_16_mixed_still_stops_when_it_diverges(spoil, step, tmp_path, monkeypatch, capsys):
    real = MatchCodes.loss
    monkeypatch.setattr(MatchCodes, "loss", lambda *arguments: spoil(real(*arguments)))
    assert train(tmp_path, *SIGNALS, "--trainer.max_steps=50", half(1)) == 1
    assert f"not finite at step {step}." in capsys.readouterr().err


def test_mps_is_not_chosen(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr("lightning.fabric.accelerators.MPSAccelerator.is_available", lambda: True)
    assert main(["train", f"--output={tmp_path}", *SIGNALS]) == 0
    assert not capsys.readouterr().err


def test_a_fixed_matrix_goes_to_the_device_once():
    degradation = build_degradation(DegradationConfig("matrix"), (6,), images=False)
    batch = {"clean": torch.empty(2, 6, device="meta")}
    first, second = (next(degradation.measurement(batch).buffers()) for _ in range(2))
    assert first.is_meta
    assert first is second
