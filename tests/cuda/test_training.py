"""A few steps of every shipped config, and resuming from the middle of them."""

import functools
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback
from PIL import Image

import deepadmm as da
from deepadmm.cli import main
from tests.cuda.comparing import FLOAT16, FLOAT32, FLOAT64, PRECISIONS, relative_error
from tests.cuda.problems import photographs
from tests.cuda.shipped import CONFIGS, SHIPPED
from tests.runs import on_shards

pytestmark = pytest.mark.usefixtures("no_figures")

# These have every objective, optimiser and kind of model, so they run in every precision.
KINDS = {"denoise-v2", "jpeg-v1", "inpaint", "reconstruct", "mri"}
KINDS |= {"digits", "dictionary-learning", "sparse-recovery"}
CASES = [(name, each) for name in CONFIGS for each in (PRECISIONS if name in KINDS else [FLOAT32])]
# These configs start from an earlier run, and a pretrained model takes its place.
STARTS = {"denoise-colour": "denoise", "jpeg-v2": "jpeg"}
MIXED = {"float16": "16-mixed", "bfloat16": "bf16-mixed"}
STEPS = 4


class Run(NamedTuple):
    """``update`` is how far training moved the weights, as one vector."""

    first_weights: dict
    first_gradients: dict
    update: torch.Tensor
    metrics: pd.DataFrame


class Probe(Callback):
    """Saves the first step's weights and gradients, and copies the run when half is done."""

    def setup(self, trainer, module, stage):
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        if scaler is not None:  # The default scale is meant to overflow, which skips steps.
            scaler.load_state_dict(scaler.state_dict() | {"scale": 2.0**8})

    def on_before_optimizer_step(self, trainer, module, optimizer):
        if trainer.global_step == 0:
            learned = {n: p for n, p in module.model.named_parameters() if p.grad is not None}
            first = {
                "weights": {name: p.detach().cpu() for name, p in learned.items()},
                "gradients": {name: p.grad.cpu() for name, p in learned.items()},
            }
            torch.save(first, f"{trainer.default_root_dir}.pt")

    def on_train_batch_start(self, trainer, *_):
        folder = Path(trainer.default_root_dir)
        if trainer.global_step == STEPS // 2 and folder.name == "found":
            shutil.copytree(folder, folder.with_name("resumed"))


@pytest.fixture(autouse=True)
def _in_a_folder_with_images(device, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    for number, image in enumerate(photographs(3, 3, 48)):
        Image.fromarray((255 * image).byte().movedim(0, -1).numpy()).save(f"images/{number}.png")


@pytest.fixture
def _deterministic_kernels():
    """Some of CUDA's kernels add in an order that varies, and SOAP's first steps magnify that."""
    torch.use_deterministic_algorithms(True, warn_only=True)
    yield
    torch.use_deterministic_algorithms(False)


def shrunk(name):
    """The config's own layers and optimiser, with fewer iterations and on a little data."""
    model, data = SHIPPED[name]["model"], SHIPPED[name]["data"]
    words = [f"--config={name}", "--trainer.enable_progress_bar=false"]
    if start := model.get("start_from"):
        words.append(f"--model.start_from={STARTS.get(name, start)}")
    else:
        words.append(f"--model.network.iterations={min(model['network']['iterations'], 3)}")
    if model["objective"] == "classify":
        signals = photographs(16, 1, 28 if name == "mnist" else 8).numpy()
        np.savez("data.npz", signals=signals - signals.mean(), labels=np.arange(16) % 4)
        files = "source: data.npz, labels: data.npz, key: signals, labels_key: labels"
        # At its own rates, a classifier's loss on so few samples jumps from step to step.
        words += ["--model.learning_rate=0.0003", "--model.scalar_learning_rate=0.0003"]
        # Each device draws dropout's masks from a generator of its own.
        return [*words, f"--data={{{files}, validation: 4, batch_size: 8}}", "--model.dropout=0"]
    if data.get("shards"):
        return [*words, *on_shards(Path())]
    if data["source"] == "synthetic":
        return [*words, "--data.validation=64"]
    crop = 36 if name == "reconstruct" else 32  # Its reductions need a multiple of 12.
    return [*words, f"--data={{source: images, validation: 1, batch_size: 2, crop: {crop}}}"]


def trained(folder, name, *flags):
    schedule = f"--trainer.max_steps={STEPS}", f"--trainer.val_check_interval={STEPS // 2}"
    probe = f"--trainer.callbacks+={__name__}.Probe"
    assert main(["train", "-o", folder, *shrunk(name), *schedule, probe, *flags]) == 0
    first = torch.load(f"{folder}.pt")
    metrics = pd.read_csv(f"{folder}/metrics.csv")
    return Run(first["weights"], first["gradients"], update(folder, first["weights"]), metrics)


def update(folder, first_weights):
    last = dict(da.load(folder).named_parameters())
    return torch.cat([(last[name].detach() - old).flatten() for name, old in first_weights.items()])


@functools.cache
def trained_on_the_cpu(name):
    return trained("expected", name, "--trainer.accelerator=cpu", "--trainer.precision=64-true")


def compare_training(compare, name, precision):
    expected, device = trained_on_the_cpu(name), compare.device
    flags = device.trainer_flags(MIXED.get(precision.name))
    flags += ["--trainer.precision=64-true"] if precision is FLOAT64 else []
    with device.running():
        found = trained("found", name, *flags)
    tolerance = precision.gradient_tolerance
    compare.gradients(found.first_gradients, expected.first_gradients, tolerance)
    if SHIPPED[name]["model"].get("optimizer") == "soap":
        # SOAP's first eigenbases are those of singular matrices, so rounding decides their null
        # spaces, and with them the direction of its first steps. Their length is within a factor 2.
        ratio = found.update.norm() / expected.update.norm()
        compare.within("log₂ of the update's relative length", abs(float(ratio.log2())), 1)
        tolerance = max(tolerance, FLOAT32.gradient_tolerance)
    else:
        # Adam's first steps are nearly signs, and an error of ε flips a share of about ε of them.
        compare.close("update", found.update, expected.update, 1.5 * tolerance**0.5)
    for column, first in (("loss", 1), ("val_loss", 0)):  # Step 0 has no training loss.
        values = (run.metrics[column][first:].tolist() for run in (found, expected))
        # A loss is a mean of many terms, and is smooth in the weights.
        compare.close(column, *values, tolerance / 10)
    return found


def compare_resuming(compare, whole):
    with compare.device.running():
        assert main(["train", "--resume", "resumed"]) == 0
    assert pd.read_csv("resumed/metrics.csv")["step"].tolist() == [0, STEPS // 2, STEPS]
    resumed = update("resumed", whole.first_weights)
    compare.close("update of the resumed run", resumed, whole.update, 0)


@pytest.mark.usefixtures("_deterministic_kernels")
@pytest.mark.parametrize(("name", "precision"), CASES, ids=lambda each: getattr(each, "name", each))
def test_each_config_trains_and_resumes(name, precision, compare):
    whole = compare_training(compare, name, precision)
    if precision in (FLOAT32, FLOAT16):  # A checkpoint of 16-mixed also holds the loss scale.
        compare_resuming(compare, whole)
    compare.verify()


@pytest.mark.parametrize("mixed", [None, "16-mixed", "bf16-mixed"])
def test_a_top_k_run_learns_and_replaces_its_duplicate_atoms(mixed, device):
    np.save("atoms.npy", np.random.default_rng(0).normal(size=(16, 12)).repeat(2, 1))
    layers = "--model.network.layers=[{atoms: 24, threshold: 0, init: atoms.npy}]"
    schedule = "--trainer.max_steps=32", "--trainer.val_check_interval=32"
    words = *shrunk("activations"), layers, *schedule, *device.trainer_flags(mixed)
    with device.running():
        assert main(["train", "-o", "run", *words]) == 0
    first, last = pd.read_csv("run/metrics.csv")["val_fvu"]
    assert last < 0.8 * first


@pytest.mark.parametrize("mixed", [None, "16-mixed", "bf16-mixed"])
def test_a_run_learns_and_its_model_restores_a_photograph(mixed, device):
    """Under 16-mixed, the loss scale starts at its default here."""
    schedule = "--trainer.max_steps=30", "--trainer.val_check_interval=30"
    words = *shrunk("denoise-quick"), *schedule, *device.trainer_flags(mixed)
    clean = photographs(8, 1, 48)[-1, 0].numpy() * 255
    noisy = clean + np.random.default_rng(0).normal(0, 25, clean.shape)
    Image.fromarray(noisy.round().clip(0, 255).astype(np.uint8)).save("noisy.png")
    restoring = "restore", "noisy.png", "--sigma=25", f"--device={device.name}"
    with device.running():
        assert main(["train", "-o", "untrained", *words, "--trainer.max_steps=0"]) == 0
        assert main(["train", "-o", "trained", *words]) == 0
        for run in ("untrained", "trained"):
            assert main([*restoring, f"--model={run}", "-o", f"{run}.png"]) == 0
    errors = [
        relative_error(np.array(Image.open(f"{name}.png")), clean)
        for name in ("trained", "untrained", "noisy")
    ]
    assert errors[0] < 0.9 * min(errors[1:])
