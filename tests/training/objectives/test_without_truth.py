"""Whole runs of ``recorrupt`` and ``split``: what they read, what they report, and resuming."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import skimage.data
import torch
from PIL import Image

import deepadmm as da
from deepadmm.cli import main
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from deepadmm.training.datamodule import Signals
from tests.runs import IMAGES, STOP, assert_same_weights, resume, train
from tests.training.test_processes import launch

pytestmark = pytest.mark.usefixtures("no_figures")

TINY = [*IMAGES[1:], "--data.source=clean", "--data.simulate=once", "--data.validation=1"]
RECORRUPT = ["--config=denoise-recorrupt", *TINY]
NOISY = [*RECORRUPT, "--data.source=noisy", "--data.simulate=never"]
CALIBRATED = "--model.network.layers=[{atoms: 16, kernel_size: [4, 4], stride: 2, threshold: auto}]"
TURNS = "--model.turns=true", "--model.optimizer=soap"
RUNS = {
    "gaussian": [*RECORRUPT, "--data.degradation.sigma=25", CALIBRATED, *TURNS],
    "photons": [*RECORRUPT, "--data.degradation={photons: [20, 40], sigma: 3}", CALIBRATED],
    "pixels": ["--config=inpaint", *TINY, "--model.objective=split", "--model.supervise=all"],
    "k-space": ["--config=mri-split", *TINY],
}


@pytest.fixture(autouse=True)
def _images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    Path("clean").mkdir(), Path("noisy").mkdir()
    for number in range(3):
        clean = 64 + skimage.data.camera()[60 + 50 * number :, 200:][:48, :48] // 2
        Image.fromarray(clean).save(f"clean/{number}.png")
        noisy = (clean + 15 * random.normal(size=clean.shape)).round().astype(np.uint8)
        Image.fromarray(noisy).save(f"noisy/{number}.png")


def metrics(folder):
    return pd.read_csv(f"{folder}/metrics.csv")


@pytest.mark.slow
@pytest.mark.parametrize("kind", RUNS)
def test_garbage_in_place_of_the_truth_changes_nothing_but_the_reported_psnr(kind, monkeypatch):
    assert train("true", *RUNS[kind]) == 0
    degraded = Signals._degraded

    def with_garbage(*arguments):
        batch = degraded(*arguments)
        # With this as the truth, the PSNR gets worse as the model gets better.
        is_direct = batch["observed"].dtype == torch.float32
        return batch | {"clean": batch["observed"] + 0.01 if is_direct else 1j - batch["clean"]}

    monkeypatch.setattr(Signals, "_degraded", with_garbage)
    assert train("garbage", *RUNS[kind]) == 0
    assert_same_weights("true", "garbage")
    assert_same_weights("true/best.safetensors", "garbage/best.safetensors")
    true, garbage = metrics("true"), metrics("garbage")
    pd.testing.assert_frame_equal(*(each[["loss", "val_loss"]] for each in (true, garbage)))
    assert (true["val_psnr"] != garbage["val_psnr"]).all()
    assert true["val_loss"].nunique() == 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["photons", "k-space"])
def test_a_run_resumes_exactly(kind, monkeypatch):
    assert train("whole", *RUNS[kind]) == 0
    monkeypatch.setenv("STOP_WITH", "SIGINT")
    assert train("parts", *RUNS[kind], STOP) != 0
    monkeypatch.delenv("STOP_WITH")
    assert resume("parts") == 0
    assert_same_weights("whole", "parts")


@pytest.mark.parametrize(
    ("kind", "other"),
    [
        ("gaussian", "Recorrupt, init_args: {alpha: 2}"),
        ("pixels", "Split, init_args: {fraction: 0.7}"),
    ],
)
def test_validation_depends_neither_on_the_call_nor_on_the_objectives_arguments(kind, other):
    losses = []
    for words in ([], [], [f"--model.objective={{class_path: deepadmm.training.{other}}}"]):
        with quiet_lightning(), torch.no_grad():
            cli = TrainingCLI([*RUNS[kind], IMAGES[1], *words])
            torch.manual_seed(len(losses))
            (batch,) = cli.datamodule.validation_batches()
            losses.append(float(cli.model.eval().scores(batch)["loss"]))
    assert len(set(losses)) == 1


@pytest.mark.slow
def test_noisy_files_alone_train_a_denoiser_and_estimate_its_error(capsys):
    assert train("run", *NOISY, "--trainer.max_steps=40", "--trainer.val_check_interval=40") == 0
    assert "val_psnr" not in metrics("run")
    assert "val_loss" in capsys.readouterr().out.splitlines()[0]
    assert da.load("run").exponent == 1
    assert main(["evaluate", "run"]) == 0
    printed = capsys.readouterr().out
    assert f"mean loss {metrics('run')['val_loss'].iloc[-1]:.4g}" in printed
    assert "PSNR" not in printed
    # With targets, the truth is reported.
    pairs = "--data.targets=clean", "--data.degradation.sigma=15", "--model.start_from=run"
    assert train("scored", *NOISY, *pairs, "--trainer.max_steps=0") == 0
    row = metrics("scored").iloc[0]
    assert main(["evaluate", "scored", "--data=noisy", "--targets=clean"]) == 0
    assert row["val_psnr"] > 20 * np.log10(255 / 15) + 3
    assert -10 * np.log10(row["val_loss"]) == pytest.approx(row["val_psnr"], abs=1.5)


@pytest.mark.slow
def test_a_sweep_without_truth_is_scored_by_the_validation_loss():
    Path("sweep.yaml").write_text(
        "base: base.yaml\nseeds: [0]\n"
        "grid:\n  objective:\n    usual: {}\n    strong: {model.objective: "
        "{class_path: deepadmm.training.Recorrupt, init_args: {alpha: 2}}}\n"
    )
    Path("base.yaml").write_text(
        "model: {objective: recorrupt, network: {iterations: 2, layers: [{atoms: 4, kernel_size: "
        "[4, 4]}]}}\ndata: {source: noisy, simulate: never, crop: 16}\n"
        "trainer: {max_steps: 2, val_check_interval: 2, accelerator: cpu}\n"
    )
    assert main(["ablate", "-c", "sweep.yaml", "-o", "out"]) == 0
    results = pd.read_csv("out/results.csv")
    assert results["val_loss"].nunique() == 2
    assert "val_psnr" not in results


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axis", "verdict"),
    [
        ("model.network.iterations: [1, 2]", "A lower val_loss is better"),
        ("model.objective: [recorrupt, restore]", "A higher val_psnr is better"),
    ],
)
def test_the_truth_ranks_a_sweep_only_if_a_variant_is_supervised(axis, verdict, capsys):
    Path("sweep.yaml").write_text(f"base: base.yaml\nseeds: [0]\ngrid:\n  {axis}\n")
    Path("base.yaml").write_text(
        "model: {objective: recorrupt, network: {iterations: 2, layers: [{atoms: 4, kernel_size: "
        "[4, 4]}]}}\ndata: {source: clean, simulate: once, crop: 16, degradation: {sigma: 25}}\n"
        "trainer: {max_steps: 2, val_check_interval: 2, accelerator: cpu}\n"
    )
    assert main(["ablate", "-c", "sweep.yaml", "-o", "out"]) == 0
    printed = capsys.readouterr().out
    assert verdict in printed
    assert "val_psnr" in printed


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--data.simulate=null"], "needs data.simulate. Set it to never if"),
        (["--model.objective=restore"], "needs clean signals"),
        (["--model.objective=split"], "To denoise, use the objective 'recorrupt'"),
        (["--model.criterion=l1"], "model.criterion would have no effect"),
        (["--data.source=photographs"], "is clean, so set data.simulate to once"),
        (["--data.simulate=once"], "needs noise to remove"),
        (["--data.simulate=once", "--data.source=synthetic"], "has no fixed set of signals"),
        (["--data.simulate=once", "--data.targets=clean"], "does not apply to pairs"),
        (["--data.simulate=once", "--data.noise=photon"], "give data.degradation.photons"),
        (["--data.simulate=once", "--data.degradation.impulse=0.1"], "needs independent"),
        (["--data.simulate=once", "--data.degradation.measurement=blur"], "only denoises"),
        (["--data.degradation.measurement=blur"], "but this is a simulated blur"),
        (["--data.degradation.photons=9"], "For photon counts, set data.noise to photon"),
        (["--data.gain=2"], "data.gain describes photon noise"),
        (["--data.noise=photon", "--data.gain=0"], "data.gain must be"),
        (["--data.zoom_out=2"], "data.zoom_out does not go with"),
        (["--data.high_pass=true"], "data.high_pass does not apply"),
    ],
)
def test_what_cannot_work_is_refused(words, message):
    with quiet_lightning(), pytest.raises(ValueError, match=message):
        TrainingCLI([*NOISY, *words])


def test_frames_with_hardly_a_photon_give_finite_gradients():
    frames = np.zeros((4, 32, 32), np.uint16)
    frames[:, 0, 0], frames[:2] = 1, np.random.default_rng(0).poisson(0.05, (2, 32, 32))
    np.save("dark", frames)
    for known in ([], ["--data.gain=1"]):
        dark = "--data={source: dark.npy, images: true, noise: photon}"
        with quiet_lightning():
            cli = TrainingCLI([*NOISY, dark, *known, "--data.batch_size=6"])
        cli.model.sample_losses(cli.datamodule.batch(0)).sum().backward()
        assert all(p.grad.isfinite().all() for p in cli.model.parameters() if p.grad is not None)


def test_a_fully_sampled_scan_gets_one_mask_for_each_slice():
    np.save("scan", np.fft.fft2(skimage.data.camera()[:192, :64].reshape(4, 48, 64)))
    words = ["--config=mri-split", "--data.source=scan.npy", "--data.scans.axes=SHW"]
    with quiet_lightning():
        data = TrainingCLI(words).datamodule
        batches = [data.batch(number) for number in range(15)]
        assert len(torch.cat([batch["mask"] for batch in batches]).unique(dim=0)) == 3
        assert len(torch.cat([batch["kept"] for batch in batches]).unique(dim=0)) > 20
        with pytest.raises(ValueError, match=r"scan\.npy is fully sampled"):
            TrainingCLI([*words, "--data.simulate=never"])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_two_ranks_draw_their_own_noise_and_share_the_gradient(tmp_path):
    ranks = "--trainer.strategy=ddp", "--trainer.devices=2"
    witness = "--trainer.callbacks+=tests.training.probes.Witness"
    variables = {"WITNESS": str(tmp_path), "MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    finished = launch(*NOISY, "--output=run", *ranks, witness, **variables)
    assert finished.returncode == 0, finished.stderr
    first, second = (torch.load(f"rank-{rank}.pt") for rank in (0, 1))
    assert not torch.equal(first["batch"]["added_noise"], second["batch"]["added_noise"])
    torch.testing.assert_close(first["gradients"], second["gradients"])
