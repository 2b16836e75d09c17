"""``deepadmm finetune --objective``, on noisy frames and undersampled scans."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import skimage.data
import tifffile
import torch
import yaml
from PIL import Image
from scipy.ndimage import gaussian_filter

import deepadmm as da
from deepadmm.cli import main
from deepadmm.imaging.kspace import to_kspace
from deepadmm.jobs.finetune.plan import plan
from deepadmm.jobs.finetune.wishes import Wishes
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from deepadmm.training.run_folder import prepare_resume
from tests.runs import IMAGES, train

pytestmark = pytest.mark.usefixtures("no_figures")

FIXTURE = Path(__file__).parents[2] / "fixtures" / "finetune-recorrupt.yaml"
SMALL = "--data.crop=32", "--data.batch_size=2", "--trainer.accelerator=cpu", "--steps=2"
SCENE = skimage.data.camera()[100:196, 200:296] / 255
LINES = torch.from_numpy((np.arange(48) % 3 == 0) | (abs(np.arange(48) - 24) < 5))
SCAN = "--objective=split", "--axes=CHW", "--centred"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    """Write three frames of 12-bit counts with a gain of 4 and an offset of 100, and a scan."""
    monkeypatch.chdir(tmp_path)
    counts = np.random.default_rng(0).poisson(3 + 40 * SCENE, (3, 96, 96))
    tifffile.imwrite("stack.tif", (4 * counts + 100).astype(np.uint16), photometric="minisblack")
    ramp = torch.linspace(0.2, 1, 48)
    coils = torch.stack([ramp + 0j, 1j * ramp.flip(0)])[:, None]
    np.save("scan", to_kspace(coils * torch.tensor(SCENE[::2, ::2]).float()) * LINES)


def finetune(model, data, *words, folder="run"):
    return main(["finetune", model, "--data", data, "-o", folder, *SMALL, *words])


def config(folder="run"):
    return yaml.safe_load(Path(folder, "config.yaml").read_text())


def as_in_training():
    """Return the second frame as the objective of the run restores it, in the file's units."""
    with quiet_lightning(), pytest.warns(UserWarning, match="no step is left"):
        cli, _ = prepare_resume([], Path("run"))
    frames = cli.datamodule.source.training.dataset
    item, (_, black, span) = frames[1], frames.scaled(1)
    batch = {key: values[None] for key, values in item.items()} | {"clean": torch.zeros(1)}
    with torch.no_grad():
        found = cli.model.objective.restore(cli.model.model.eval(), batch, None)[0, 0].numpy()
    return black + span * found


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--sigma 0.07", "--noise photon --offset 100"])
def test_training_runs_the_model_as_restore_will(flags, capsys):
    assert (
        finetune("denoise", "stack.tif", "--objective=recorrupt", "--steps=1", *flags.split()) == 0
    )
    assert "The validation loss on the held-out data" in capsys.readouterr().out
    restore = ["restore", "stack.tif", "--model=run", "--float", "-o", "out.tif", *flags.split()]
    assert main(restore) == 0
    restored, truth = tifffile.imread("out.tif")[1], 4 * (3 + 40 * SCENE) + 100
    np.testing.assert_allclose(as_in_training(), restored, atol=0.1)
    assert np.std(restored - truth) < 0.6 * np.std(tifffile.imread("stack.tif")[1] - truth)
    assert da.load("run").exponent == da.load("denoise").exponent


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--sigma 0.4", "--noise photon --gain 0.3 --offset 0"])
def test_faint_noise_is_amplified_in_training_as_in_restore(flags):
    truth = 5000 + 50_000 * gaussian_filter(SCENE, 2)
    frames = truth + 100 * np.random.default_rng(0).normal(size=(3, 96, 96))
    tifffile.imwrite("faint.tif", frames.astype(np.uint16), photometric="minisblack")
    assert (
        finetune("denoise", "faint.tif", "--objective=recorrupt", "--steps=1", *flags.split()) == 0
    )
    restore = ["restore", "faint.tif", "--model=run", "--float", "-o", "out.tif", *flags.split()]
    assert main(restore) == 0
    np.testing.assert_allclose(as_in_training(), tifffile.imread("out.tif")[1], atol=1)


@pytest.mark.slow
def test_restore_estimates_photon_noise_without_the_missing_pixels():
    frame = tifffile.imread("stack.tif")[0].astype(np.float32)
    tifffile.imwrite("gap.tif", np.pad(frame, ((0, 0), (64, 0)), constant_values=np.nan))
    assert main(["restore", "gap.tif", "--noise=photon", "-o", "out.tif"]) == 0
    restored, truth = tifffile.imread("out.tif")[:, 64:], 4 * (3 + 40 * SCENE) + 100
    assert np.std(restored - truth) < 0.6 * np.std(frame - truth)


@pytest.mark.slow
def test_a_negative_validation_loss_causes_a_warning(capsys):
    assert finetune("denoise", "stack.tif", "--objective=recorrupt", "--sigma=0.2") == 0
    assert capsys.readouterr().err.count("the validation loss is negative") == 1


@pytest.mark.slow
def test_the_printed_command_restores_and_a_second_run_keeps_the_objective(capsys):
    assert train("mine", *IMAGES, "--trainer.max_steps=0") == 0
    assert finetune("mine", "stack.tif", "--objective=recorrupt", "--gain=4", "--steps=6") == 0
    *_, scores, use, _ = capsys.readouterr().out.splitlines()
    losses = pd.read_csv("run/metrics.csv")["val_loss"]
    assert f"estimated gain of {10 * np.log10(losses[0] / losses.min()):.2f} dB" in scores
    assert use.startswith("Use deepadmm restore --noise photon --gain 4.0 --model run")
    assert main([*shlex.split(use, posix=False)[2:], "stack.tif", "-o", "out.tif"]) == 0
    np.save("frames", tifffile.imread("stack.tif") / 500)
    assert finetune("run", "frames.npy", folder="again") == 0
    assert config("again")["model"]["objective"] == "recorrupt"
    assert (config("again")["data"]["noise"], config("again")["data"]["gain"]) == ("photon", None)


@pytest.mark.slow
def test_one_slice_of_several_coils_adapts_the_mri_model():
    assert finetune("mri", "scan.npy", *SCAN, "--steps=1") == 0
    metrics = pd.read_csv("run/metrics.csv")
    assert "val_psnr" not in metrics
    assert metrics["val_loss"].nunique() == 2
    assert main(["restore", "scan.npy", "--model=run", *SCAN[1:], "-o", "out.npy"]) == 0
    with quiet_lightning(), pytest.warns(UserWarning, match="no step is left"):
        source = prepare_resume([], Path("run"))[0].datamodule.source
    random = np.random.default_rng(0)
    (held_out,), drawn = source.validation_batches(random), source.draw(20, random)
    assert drawn["strip"].max() < held_out["strip"].min()


@pytest.mark.slow
def test_an_inpainter_learns_from_images_with_black_holes():
    assert train("mine", "--config=inpaint", "--trainer.max_steps=0") == 0
    known = np.random.default_rng(0).random(SCENE.shape) < 0.5
    Image.fromarray((known * (1 + 254 * SCENE)).astype(np.uint8)).save("holes.png")
    assert finetune("mine", "holes.png", "--objective=split", "--data.crop=16") == 0
    assert pd.read_csv("run/metrics.csv")["val_loss"].is_monotonic_decreasing


@pytest.mark.parametrize(
    ("wishes", "overrides", "flags"),
    [
        ({}, "", ""),
        ({"sigma": [2.5]}, "", " --sigma 2.5"),
        ({"sigma": [2.5]}, "--data.degradation.sigma=3", " --sigma 3"),
        ({}, "--data.noise=photon --data.offset=0", " --noise photon --offset 0"),
    ],
)
def test_the_printed_flags_state_the_noise_that_training_assumed(wishes, overrides, flags):
    planned = plan(
        Wishes("denoise", Path("stack.tif"), objective="recorrupt", **wishes), overrides.split()
    )
    assert planned.restore_flags == flags
    assert ("have photon noise" in planned.notes[-1]) == ("photon" in flags)


def test_the_printed_flags_describe_the_scan():
    wishes = Wishes("mri", Path("scan.npy"), objective="split", axes="CHW", centred=True)
    assert plan(wishes, []).restore_flags == " --axes CHW --centred"


def test_a_saved_config_of_a_fine_tuning_run_still_builds():
    with quiet_lightning():
        batch = TrainingCLI([f"--config={FIXTURE}"]).datamodule.batch(0)
    assert batch["observed"].max() > 0.5
    assert (batch["read_noise"] / batch["gain"]).tolist() == pytest.approx([0.25, 0.25])


@pytest.mark.parametrize(
    ("model", "data", "flags", "message"),
    [
        ("camera", "stack.tif", "--objective recorrupt", "adapts a denoiser for white noise"),
        ("jpeg", "stack.tif", "--objective recorrupt", "adapts a denoiser for white noise"),
        ("mri", "scan.npy", "--objective recorrupt --axes CHW --centred", "only denoises"),
        ("mri", "scan.npy", "--axes CHW --centred", "Choose the objective split"),
        ("mri", "scan.npy", "--objective split --sigma 3", "does not apply to k-space"),
        ("denoise", "stack.tif", "--objective split", "needs k-space files for an MRI model"),
        ("mri", "scan.npy", "--objective split --axes CWH --centred", "Swap H and W"),
        ("reconstruct", "scan.npy", "--objective split --axes CHW", "for an MRI model"),
        ("denoise", "stack.tif", "--offset 0", "--offset goes with --objective recorrupt"),
        ("denoise", "stack.tif", "--objective recorrupt --centred", "only to k-space files"),
        ("denoise", "stack.tif", "--objective recorrupt --sigma 1 2", "one positive value"),
        ("denoise", "stack.tif", "--objective recorrupt --gain 1 --sigma 2", "give --gain"),
        ("denoise", "stack.tif", "--objective recorrupt --noise gaussian --gain 2", "does not go"),
        ("denoise", "stack.tif", "--objective recorrupt --targets .", "--targets does not go"),
        ("denoise", "absent", "--objective recorrupt", "absent does not exist"),
    ],
)
def test_flags_that_do_not_fit_are_refused(model, data, flags, message, capsys):
    assert finetune(model, data, *flags.split()) == 1
    assert message in capsys.readouterr().err
    assert not Path("run/config.yaml").exists()
