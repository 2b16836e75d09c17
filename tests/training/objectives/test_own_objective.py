"""A user's objective is one file, and works wherever a built-in one does."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from torch.testing import assert_close

import deepadmm as da
from deepadmm.cli import main
from deepadmm.training import Objective
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from tests.runs import IMAGES, SIGNALS, STOP, assert_same_weights, resume, train

pytestmark = pytest.mark.usefixtures("no_figures")
DICTIONARY = "--model.objective=dictionary", "--model.network.learn=[dictionary]"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Absolute(Objective):
    def __init__(self, margin: float = 0.0):
        super().__init__()
        self.margin = margin

    def loss(self, output, target):
        return (output - target).abs().flatten(1).mean(1) + self.margin

    def metrics(self, output, target):
        return {"worst": (output - target).abs().flatten(1).amax(1)}


class NoisyAndLearned(Absolute):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))

    def predict(self, model, batch, measurement):
        noise = 0.01 * torch.randn_like(batch["observed"]) * self.training
        noisier = batch | {"observed": batch["observed"] + noise}
        output, target = super().predict(model, noisier, measurement)
        return self.gain * output, target


class Needy(Objective):
    def __init__(self, need: str):
        super().__init__()
        self.needs = (need,)


class Scalar(Objective):
    def loss(self, output, target):
        return super().loss(output, target).mean()


class Hinge(Objective):
    needs = ("labels",)
    reduction = "mean"

    def predict(self, model, batch, measurement):
        return model(batch["observed"], measurement), batch["labels"]

    def loss(self, output, target):
        return torch.nn.functional.multi_margin_loss(output, target, reduction="none")


def own(name, **arguments):
    return f"--model.objective={{class_path: {__name__}.{name}, init_args: {arguments}}}"


def built(*words):
    with quiet_lightning():
        cli = TrainingCLI(words)
    return cli.model, cli.datamodule.batch(0)


@pytest.mark.slow
def test_it_gives_the_loss_within_the_margin_and_traces_as_one_graph():
    learner, batch = built(*IMAGES, own("Absolute", margin=0.5), "--model.margin=3")
    errors = (learner.model(batch["observed"], batch["sigma"], pad=False) - batch["clean"]).abs()
    expected = errors[..., 3:13, 3:13].mean((1, 2, 3)) + 0.5
    assert_close(learner.sample_losses(batch), expected)
    traced = torch.compile(learner.sample_losses, backend="eager", fullgraph=True)
    assert_close(traced(batch), expected)


@pytest.mark.slow
def test_it_trains_with_its_parameters_and_resumes_exactly(monkeypatch):
    words = *IMAGES, own("NoisyAndLearned"), "--trainer.max_steps=6"
    assert train("whole", *words) == 0
    with monkeypatch.context() as patch:
        patch.setenv("STOP_WITH", "SIGINT")
        assert train("cut", *words, STOP) == 130
    assert resume("cut") == 0
    assert_same_weights("cut", "whole")
    assert isinstance(da.load("cut"), da.imaging.Denoiser)
    assert torch.load("cut/checkpoints/last.ckpt")["state_dict"]["objective.gain"] != 1
    assert {"val_psnr", "val_worst"} <= set(pd.read_csv("cut/metrics.csv"))


@pytest.mark.slow
def test_a_sweep_compares_it_with_a_built_in_one():
    choices = ["restore", {"class_path": f"{__name__}.Absolute"}]
    sweep = {"base": "sparse-recovery", "seeds": [0], "grid": {"model.objective": choices}}
    Path("sweep.yaml").write_text(yaml.safe_dump(sweep))
    assert main(["ablate", "--config=sweep.yaml", "-o", "out", *SIGNALS[1:]]) == 0
    results = pd.read_csv("out/results.csv")
    assert results["val_nmse_db"].nunique() == 2
    assert results["val_worst"].notna().tolist() == [False, True]


def test_one_that_needs_labels_trains_a_classifier():
    np.save("signals", np.random.default_rng(0).random((40, 8)))
    np.save("labels", np.arange(40) % 2)
    data = "--data={source: signals.npy, labels: labels.npy, validation: 8}"
    assert train("run", *SIGNALS, "--model.network.layers=[{atoms: 4}]", data, own("Hinge")) == 0
    assert da.load("run")(torch.rand(3, 8)).shape == (3, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([*SIGNALS, own("Needy", need="labels")], "'Needy' needs an array with data.labels"),
        ([*IMAGES, own("Needy", need="codes")], "'Needy' needs the true codes"),
        (
            [*IMAGES, *DICTIONARY, "--model.network.shrinkage=Context(4)"],
            "'dictionary' needs a stateless penalty",
        ),
        ([*SIGNALS, own("Needy", need="lables")], "Did you mean 'labels'"),
        ([*SIGNALS, own("Scalar")], "one loss for each sample"),
        ([*SIGNALS, own("Absolute", margin=-100)], "negative losses"),
        ([*SIGNALS, own("Absolute", magrin=1)], "magrin"),
        ([*SIGNALS, "--model.objective={class_path: torch.nn.MSELoss}"], "subclass of Objective"),
        (
            [*SIGNALS, "--model.objective={class_path: nowhere.Mine}"],
            "cannot import 'nowhere.Mine'",
        ),
        ([*SIGNALS, "--model.objective=restroe"], "Did you mean 'restore'"),
    ],
)
def test_a_mistake_is_named_before_training_starts(words, message, capsys):
    assert train("run", *words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("run").exists()
