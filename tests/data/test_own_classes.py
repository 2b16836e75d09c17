"""A new source or degradation is one file, and works in every command."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from PIL import Image

import deepadmm as da
from deepadmm.cli import main
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from tests.data import own_classes
from tests.runs import IMAGES, assert_same_weights, resume, train

pytestmark = pytest.mark.usefixtures("no_figures")
MODULE = own_classes.__name__


def named(key, name, arguments="{}"):
    return f"--data.{key}={{class_path: {MODULE}.{name}, init_args: {arguments}}}"


OWN = [*IMAGES, named("source", "Gradients"), named("degradation", "MissingRows", "{keep: 0.7}")]
OWN += ["--model.sigma_power=0"]


@pytest.fixture(autouse=True)
def _test_images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    Image.fromarray(np.tile(np.arange(41, dtype=np.uint8) * 6, (30, 1))).save("photos/ramp.png")


@pytest.mark.slow
def test_a_run_resumes_exactly_and_is_evaluated_under_its_degradation(capsys, monkeypatch):
    assert not train("whole", *OWN)
    assert not train("parts", *OWN, "--trainer.callbacks+=tests.training.probes.Enough")
    assert not resume("parts", "--trainer.callbacks=[]")
    assert_same_weights("whole", "parts")

    evaluate = ["evaluate", "whole", "--data=photos"]
    assert not main([*evaluate, f"--import={MODULE}", "-o", "scores.csv"])
    assert f"Conditions: degradation {MODULE}.MissingRows\n" in capsys.readouterr().out
    assert pd.read_csv("scores.csv")["input_psnr"].item() < 40
    assert main([*evaluate, "--sigma=5"]) == 1
    assert "--sigma does not apply" in capsys.readouterr().err
    monkeypatch.delitem(sys.modules, MODULE)
    assert main(evaluate) == 1
    assert f"add --import {MODULE}" in capsys.readouterr().err
    assert MODULE not in sys.modules


def test_a_degradation_chooses_its_image_model():
    assert not train("run", *IMAGES, named("degradation", "UniformNoise"))
    assert isinstance(da.load("run"), da.imaging.Denoiser)
    assert not main(["evaluate", "run", "--data=photos"])


def test_a_source_with_labels_trains_a_classifier():
    words = ["--config=digits", "--data.labels=null", named("source", "Signs")]
    words += ["--model.network.layers=[{atoms: 8}]", "--trainer.max_steps=2"]
    assert not train("run", *words)
    np.savez("test", x=np.eye(6), y=np.arange(6) < 1)
    assert not main(["evaluate", "run", "--data=test.npz", "--key=x", "--labels-key=y"])


@pytest.mark.slow
def test_a_sweep_varies_their_arguments_and_compares_them_with_built_in_kinds():
    variants = {
        "few": {"data.degradation.init_args.keep": 0.2},
        "small": {"data.source.init_args": {"side": 8}},
        "mask": {"data.degradation.measurement": "mask"},
    }
    base = {"data": {"source": {"class_path": f"{MODULE}.Gradients"}}}
    base["data"]["degradation"] = {"class_path": f"{MODULE}.MissingRows"}
    base["model"] = {"network": {"layers": [{"atoms": 4, "kernel_size": [3, 3]}], "iterations": 2}}
    Path("base.yaml").write_text(yaml.safe_dump(base))
    sweep = {"base": "base.yaml", "seeds": [0], "grid": {"kind": variants}}
    Path("sweep.yaml").write_text(yaml.safe_dump(sweep))
    assert not main(["ablate", "--config=sweep.yaml", "-o", "out", "--trainer.max_steps=1"])
    few, mask, small = (
        yaml.safe_load(path.read_text())["data"] for path in sorted(Path().rglob("config.yaml"))
    )
    assert few["degradation"]["init_args"] == {"keep": 0.2}
    assert small["source"]["init_args"] == {"side": 8}
    assert mask["degradation"]["measurement"] == "mask"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "cause"),
    [
        (named("source", "MissingRows"), "is not a subclass of Source"),
        (named("degradation", "Signs"), "is not a subclass of Degradation"),
        (named("source", "Nothing"), "data.source: cannot import"),
        ("--data.source={class_path: deepadmm.data.Source}", "abstract"),
        ("--data.source={class: a.B}", "takes a class_path"),
        ("--data.degradation.init_args.kep=1", "unexpected keyword argument 'kep'"),
        ("--data.degradation.sigma=much", "sigma"),
        ("--model.objective=classify", "Gradients does not provide 'labels'"),
        ("--model.objective=codes", "Gradients does not provide 'codes'"),
        ("--model.network.layers=[{init: planted}]", "Gradients does not provide 'dictionary'"),
        ("--model.sigma_power=1", "MissingRows does not provide 'sigma'"),
        ("--data.zoom_out=2", "zoom_out applies only"),
    ],
)
def test_a_wrong_class_or_a_missing_capability_is_named_before_training(word, cause, capsys):
    assert train("run", *OWN, word) == 1
    assert cause in capsys.readouterr().err
    assert not Path("run").exists()


def returning(batch):
    return lambda *_: batch


CROPS = torch.zeros(2, 1, 16, 16)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("member", "value", "cause"),
    [
        ("Gradients.provides", ("image",), "provides may hold only"),
        ("Gradients.provides", ("images", "codes"), r"with the keys \['clean', 'codes'\]"),
        ("Gradients.provides", ("images", "dictionary"), "has no attribute"),
        ("Gradients.__init__", returning(None), "signal_shape must be"),
        ("Gradients.draw", returning(CROPS), "must return a dictionary"),
        ("Gradients.draw", returning({"clean": CROPS.numpy()}), "as a tensor"),
        ("Gradients.draw", returning({"clean": CROPS.double()}), "use single precision"),
        ("Gradients.draw", returning({"clean": CROPS[:1]}), "1 samples of 'clean', not 2"),
        ("Gradients.draw", returning({"clean": CROPS[:, 0]}), r"shape \(16, 16\), not \(1, 16"),
        ("Gradients.draw", returning({"clean": CROPS, "observed": CROPS}), "may hold only"),
        ("Gradients.validation_batches", returning([]), "returns no batches"),
        ("Gradients.validation_batches", returning([{"clean": CROPS[..., :9]}]), "of shape"),
        ("MissingRows.provides", ("noise",), "provides may hold only"),
        ("MissingRows.provides", ("sigma",), r"keys \['observed', 'sigma'\]"),
        ("MissingRows.measurement", returning(CROPS), "must return a Measurement"),
        ("MissingRows.degrade", returning({"observed": CROPS, "sigma": CROPS}), "one sigma"),
        ("MissingRows.degrade", returning({"observed": CROPS[:, 0], "mask": CROPS}), "of shape"),
    ],
)
def test_a_malformed_batch_is_refused_before_training(member, value, cause, monkeypatch):
    monkeypatch.setattr(f"{MODULE}.{member}", value)
    with quiet_lightning(), pytest.raises(ValueError, match=cause):
        TrainingCLI(OWN)


def test_labels_must_index_the_classes(monkeypatch):
    monkeypatch.setattr(own_classes.Signs, "classes", ("only",))
    with quiet_lightning(), pytest.raises(ValueError, match="indices into its classes"):
        TrainingCLI([named("source", "Signs")])
