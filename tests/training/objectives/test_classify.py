"""The objective ``classify``, from its data to ``evaluate``."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from sklearn.datasets import load_digits

import deepadmm as da
from deepadmm.cli import main
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from tests.runs import STOP, assert_same_weights, resume, train

QUICK = ["--config=digits", "--model.network.iterations=1", "--trainer.max_steps=40"]
FOLDERS = ["--data.source=shapes", "--data.labels=null", "--data.batch_size=16", "--data.crop=8"]
DIGITS = load_digits()
IMAGES = (DIGITS.images[:, None] / 16).astype(np.float32)
LABELS = 10 * DIGITS.target - 20  # neither from zero, nor in the order of their text


@pytest.fixture(autouse=True)
def _digits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("digits.npy", IMAGES[:900])
    np.save("labels.npy", LABELS[:900])
    np.savez("new.npz", x=IMAGES[900:], y=LABELS[900:, None])


def write_folders(root, sizes):
    """Stripes that a flip or a turn would move to another class."""
    random = np.random.default_rng(0)
    for name, turns in {"=left": 0, "bottom": 1, "Ñ right": 2}.items():
        Path(root, name, "more").mkdir(parents=True)
        for number in range(12):
            height, width = sizes[number % len(sizes)]
            ramp = np.rot90(np.linspace(200, 0, 24) * np.ones((24, 1)), turns)
            image = Image.fromarray((ramp + random.uniform(0, 50, (24, 24))).astype(np.uint8))
            image.resize((width, height)).save(
                Path(root, name, "more" * (number % 2), f"{number}.png")
            )


def evaluate(*words):
    return main(["evaluate", "run", *words])


@pytest.mark.slow
def test_arrays_train_a_model_that_every_command_takes(capsys):
    assert train("run", *QUICK) == 0
    assert pd.read_csv("run/metrics.csv")["val_accuracy"].iloc[-1] > 0.85
    assert Path("run/example.png").exists()
    model, new = da.load("run"), torch.from_numpy(IMAGES[900:])
    assert model.classes == [str(label) for label in range(-20, 80, 10)]
    logits = model(new).detach()
    right = 10 * logits.argmax(1).numpy() - 20 == LABELS[900:]
    assert right.mean() > 0.85

    data = "--data=new.npz", "--key=x", "--labels-key=y"
    assert evaluate(*data, "-o", "clean.csv") == 0
    assert f"897 samples: accuracy {right.mean():.2%}" in capsys.readouterr().out
    assert pd.read_csv("clean.csv")["correct"].tolist() == right.tolist()
    for flag in ("--sigma=0.5", "--keep=0.5"):
        assert evaluate(*data, flag, "-o", "worse.csv", "--force") == 0
        assert 0.2 < pd.read_csv("worse.csv")["correct"].mean() < right.mean() - 0.05

    assert main(["encode", "digits.npy", "--model=run", "-o", "codes.npz"]) == 0
    assert np.load("codes.npz")["codes_2"].shape == (900, 96)
    assert main(["export", "run", "-o", "model.pt2"]) == 0
    exported = torch.export.load("model.pt2").module()(new)
    torch.testing.assert_close(exported, logits, rtol=1e-3, atol=1e-3)

    np.save("other.npy", LABELS[:900] + 1)
    for words, message in {
        ("--data=digits.npy",): "--labels",
        ("--data=digits.npy", "--labels=other.npy"): "never saw: '-19'",
        ("--data=labels.npy", "--labels=labels.npy"): "takes samples of shape (1, 8, 8)",
        ("--data=synthetic",): "the model is a classifier",
    }.items():
        assert evaluate(*words) == 1
        assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("sizes", "shape"), [([(12, 10)], (1, 12, 10)), ([(20, 16), (6, 7), (9, 14)], (1, 8, 8))]
)
def test_a_folder_for_each_class(sizes, shape, capsys):
    write_folders("shapes", sizes)
    write_folders("new", [(30, 30)])
    for root in ("shapes", "new"):
        Path(root, "bottom/broken.png").write_bytes(b"no image")
    assert train("run", *QUICK, *FOLDERS) == 0
    assert "broken.png" in capsys.readouterr().err
    model = da.load("run")
    assert (model.classes, model.signal_shape) == (["=left", "bottom", "Ñ right"], shape)
    assert evaluate("--data=new", "-o", "answers.csv") == 1
    printed = capsys.readouterr()
    assert "36 samples: accuracy 100.00%" in printed.out
    assert "broken.png" in printed.err
    assert not pd.read_csv("answers.csv")["label"].str.startswith("=").any()


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("unit", [1e-6, 255])
def test_any_units_learn_under_a_mask(unit):
    np.savez("both.npz", x=unit * IMAGES, y=LABELS)
    data = "--data={source: both.npz, key: x, labels: null, labels_key: y}"
    assert train("run", *QUICK, data, "--data.degradation={measurement: mask, keep: 0.9}") == 0
    assert pd.read_csv("run/metrics.csv")["val_accuracy"].iloc[-1] > 0.8


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_a_run_resumes_exactly_and_starts_another(monkeypatch):
    words = [*QUICK, "--trainer.max_steps=6", "--trainer.val_check_interval=2"]
    words += ["--model.dropout=0.5", "--model.weight_decay=0.1"]
    assert train("whole", *words) == 0
    monkeypatch.setenv("STOP_WITH", "SIGINT")
    assert train("cut", *words, STOP) == 130
    assert resume("cut", "--trainer.callbacks=null") == 0
    assert_same_weights("cut", "whole")

    words += ["--model.start_from=whole", "--trainer.max_steps=0"]
    assert train("same", *words) == 0
    assert_same_weights("same", "whole")
    np.save("labels.npy", DIGITS.target[:900] % 2)
    assert train("odd", *words) == 0
    networks = [da.load(name).network.state_dict() for name in ("odd", "whole")]
    torch.testing.assert_close(*networks)
    assert da.load("odd").classes == ["0", "1"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "words", "message"),
    [
        (LABELS[:899], [], "each of the 900 signals"),
        (np.eye(10)[DIGITS.target[:900]], [], "got shape (900, 10)"),
        (LABELS[:900] / 3, [], "whole numbers"),
        (np.zeros(900), [], "at least two classes"),
        (None, ["--data.labels=null"], "needs an array with data.labels"),
        (None, ["--model.dropout=1"], "below 1"),
        (None, ["--model.dropout=0.1", "--model.objective=codes"], "dropout applies only"),
        (None, ["--model.weight_decay=-1"], "model.weight_decay"),
        (None, ["--data.batch_size=1"], "2 or more"),
        (None, ["--model.objective=restore"], "only to model.objective 'classify'"),
        (None, ["--model.network.start=zero"], "start='forward'"),
        (None, ["--data.source=shapes"], "set it to null"),
        (None, [*FOLDERS, "--data.source=shapes/bottom"], "has no class"),
    ],
)
def test_a_mistake_is_named_before_any_work(labels, words, message, capsys):
    write_folders("shapes", [(8, 8)])
    if labels is not None:
        np.save("labels.npy", labels)
    assert train("run", *QUICK, *words) == 1
    assert message in capsys.readouterr().err
    assert not Path("run").exists()


def built(*words):
    with quiet_lightning():
        return TrainingCLI([*QUICK, *words])


@pytest.mark.parametrize("batch_size", [4, 25])
def test_each_pass_takes_every_training_row_once(batch_size):
    np.save("labels.npy", np.arange(900))
    data = built("--data.validation=890", f"--data.batch_size={batch_size}").datamodule
    drawn = torch.cat([data.batch(number)["labels"] for number in range(10)]).reshape(-1, 10)
    assert (drawn.sort().values.numpy() == data.source.training).all()
    assert len(drawn.unique(dim=0)) == len(drawn)
    assert not data.batch(0, rank=1)["labels"].equal(data.batch(0)["labels"])


def test_dropout_hides_codes_in_training_alone():
    model, seen = built("--model.dropout=0.25").model.model, []
    model.head.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    model.normalise.bias.data.fill_(0.1)  # or a dead atom would read zero too
    for training in (True, False):
        model.train(training)(torch.from_numpy(IMAGES[:100]))
    assert [(each == 0).float().mean() for each in seen] == pytest.approx([0.25, 0], abs=0.02)


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_weight_decay_shrinks_the_matrices_alone():
    one_step = [*QUICK, "--trainer.max_steps=1"]
    assert train("plain", *one_step) == train("decayed", *one_step, "--model.weight_decay=2") == 0
    plain, decayed = (da.load(name).state_dict() for name in ("plain", "decayed"))
    for name, first in built().model.model.named_parameters():
        lost = 0.01 * 2 * first.detach() * (first.ndim > 1)
        torch.testing.assert_close(plain[name] - decayed[name], lost)


def test_a_class_of_yours_may_be_called_classifier(tmp_path):
    da.save(da.register(type("Classifier", (torch.nn.Module,), {}))(), "mine.safetensors")
    assert type(da.load("mine.safetensors")).__module__ != "deepadmm.network.classifier"
