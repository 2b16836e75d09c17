"""The commands with ``--device``, against the same commands on the CPU."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import torch
from PIL import Image

import deepadmm as da
from deepadmm.cli import main
from deepadmm.data.degradations.mri import cartesian_mask
from tests.cuda.comparing import FLOAT32
from tests.cuda.problems import photographs, problem
from tests.microscope import isolated_points, recorded, write_microscope_files
from tests.planted import planted
from tests.runs import IMAGES, SIGNALS, train
from tests.scans import write_fastmri

SIDE = 48


def save_image(path, planes, **options):
    samples = (255 * planes.clamp(0, 1)).round().byte().movedim(0, -1).squeeze(-1)
    Image.fromarray(samples.numpy()).save(path, **options)


@pytest.fixture(autouse=True)
def _in_a_folder_with_inputs(device, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    colour = photographs(1, 3, SIDE)[0]
    noisy = colour + 0.05 * torch.randn_like(colour)
    for folder in ("clean", "pairs"):
        Path(folder).mkdir()
    for path in ("grey.png", "clean/a.png"):
        save_image(path, colour[:1])
    for path in ("noisy.png", "pairs/a_noisy.png"):
        save_image(path, noisy)
    save_image("pairs/a_clean.png", colour)
    save_image("noisy-grey.png", noisy[:1])
    save_image("photo.jpg", colour, quality=20)
    save_image("mask.png", (torch.rand(1, SIDE, SIDE) < 0.6).float())
    lines = np.asarray(cartesian_mask((SIDE, SIDE), 0.6, np.random.default_rng(0)))
    ramp = np.linspace(0.2, 1.3, SIDE)
    coils = np.stack([np.cos(ramp), 1j * np.sin(ramp)])[:, None].repeat(SIDE, 1)
    np.save("kspace.npy", np.fft.fft2(colour[0].numpy(), norm="ortho") * lines)
    np.save("coils.npy", np.fft.fft2(coils * colour[0].numpy(), norm="ortho")[None] * lines)
    net, signals = problem()
    da.save(net, "net.safetensors")
    np.save("signals.npy", signals.numpy())
    np.save("filters.npy", net.dictionaries[0].atoms().detach().numpy())
    np.save("known.npy", np.random.default_rng(0).random(signals.shape[2:]) < 0.6)
    np.save("weights.npy", np.linspace(0.5, 1.5, 32)[:, None, None])
    np.save("kernel.npy", np.eye(3) / 3)


def run_on_both(device, command, suffix):
    """The paths of the device's result and the CPU's."""
    found, expected = f"found{suffix}", f"expected{suffix}"
    assert main([*command.split(), "-o", expected]) == 0
    with device.running():
        assert main([*command.split(), "-o", found, f"--device={device.name}"]) == 0
    return found, expected


@pytest.mark.parametrize(
    "arguments",
    [
        "noisy.png",
        "noisy-grey.png --sigma=13 --strength=0.8",
        "noisy.png --model=camera",
        "noisy-grey.png --gain=1",
        "photo.jpg --model=jpeg",
        "photo.jpg --model=jpeg-v1",
        "grey.png --mask=mask.png",
        "grey.png --blur=1",
        "grey.png --scale=2",
    ],
)
def test_restoring_an_image(arguments, device, compare):
    paths = run_on_both(device, f"restore {arguments}", ".png")
    found, expected = (np.array(Image.open(path), float) for path in paths)
    # An error well below one level of 255 rounds a few pixels the other way.
    compare.within("mean difference in levels", abs(found - expected).mean(), 0.15)
    compare.within("largest difference in levels", abs(found - expected).max(), 2)
    compare.verify()


@pytest.mark.parametrize("specimen", ["shell", "points"])
def test_deconvolving_a_stack(specimen, device, compare):
    write_microscope_files()
    if specimen == "points":
        tifffile.imwrite("stack.tif", recorded(isolated_points((16, 24, 24), 5000) + 5))
    paths = run_on_both(device, "restore stack.tif --blur=psf.tif", ".tif")
    # The iterations stop early, and they amplify differences in rounding.
    compare.close("volume", *(tifffile.imread(path) - 100 for path in paths), 0.1)
    compare.verify()


@pytest.mark.parametrize("file", ["kspace.npy", "coils.npy"])
def test_reconstructing_a_scan(file, device, compare):
    found, expected = map(np.load, run_on_both(device, f"restore {file} --model=mri", ".npy"))
    compare.close("image", found, expected, FLOAT32.output_tolerance)
    compare.verify()


def test_encoding_rows_with_a_top_k_network(device, compare):
    da.save(da.TopKNet([da.DenseDictionary(16, 40)], nonzeros=4), "top-k.safetensors")
    np.save("rows.npy", np.random.default_rng(0).normal(size=(20, 16)).astype(np.float16))
    paths = run_on_both(device, "encode rows.npy --model=top-k.safetensors", ".npy")
    compare.close("codes", *map(np.load, paths), 4 * FLOAT32.output_tolerance)
    compare.verify()


FILTERS = "signals.npy --dictionary=filters.npy --stride=2 --threshold=0.3"


@pytest.mark.parametrize(
    "arguments",
    [
        "signals.npy --model=net.safetensors",
        "noisy-grey.png --model=denoise",
        f"{FILTERS} --tol=1e-5",
        f"{FILTERS} --iterations=8 --smooth=5 --weights=weights.npy --mask=known.npy",
        f"{FILTERS} --iterations=8 --blur=kernel.npy --weight=5 --shrinkage=Group(4)",
    ],
)
def test_encoding(arguments, device, compare):
    found, expected = map(np.load, run_on_both(device, f"encode {arguments}", ".npz"))
    assert found.files == expected.files
    for name in expected.files:
        # Shrinkage keeps a code's error and takes away much of its size.
        compare.close(name, found[name], expected[name], 4 * FLOAT32.output_tolerance)
    compare.verify()


def compare_scores(compare, command):
    paths = run_on_both(compare.device, command, ".csv")
    found, expected = (pd.read_csv(path).select_dtypes("number") for path in paths)
    assert not expected.empty
    for name in expected:
        # For a PSNR of 30 dB this is 0.03 dB.
        compare.close(name, found[name].tolist(), expected[name].tolist(), 1e-3)
    compare.verify()


@pytest.mark.parametrize(
    "arguments",
    [
        "denoise --data=clean",
        "jpeg --data=clean",
        "auto --data=pairs",
        "reconstruct --data=clean --keep=0.5",
        "reconstruct --data=clean --blur=kernel.npy --sigma=2",
        "reconstruct --data=clean --scale=2",
        "mri --data=clean --keep=0.4",
    ],
)
def test_evaluating_a_pretrained_model(arguments, compare):
    compare_scores(compare, f"evaluate {arguments}")


def test_evaluating_a_scan(compare):
    write_fastmri("scan.h5", ["camera"], coils=2)
    compare_scores(compare, "evaluate mri --data=scan.h5 --acceleration=2")


RUNS = {
    "inpainter": (["--config=inpaint"], "--data=clean"),
    "network": ([*IMAGES, "--data.degradation={measurement: blur, sigma: 2}"], "--data=clean"),
    "codes": (SIGNALS, "--data=synthetic --samples=100"),
    "classifier": (
        ["--config=digits", "--data.source=signals.npy", "--data.validation=2"],
        "--data=signals.npy --labels=labels.npy --keep=0.8",
    ),
}


@pytest.mark.parametrize("kind", RUNS)
@pytest.mark.usefixtures("no_figures")
def test_evaluating_a_run(kind, compare):
    words, data = RUNS[kind]
    np.save("labels.npy", [0, 1, 0, 1])
    assert train("run", *words, "--trainer.max_steps=1") == 0
    compare_scores(compare, f"evaluate run {data}")


def test_learning_waveforms_and_finding_events(device, compare):
    case = planted(12, drift=2)
    case.signal[:, :20] = np.nan
    np.save("recording.npy", case.signal)
    source = "recording.npy --rate 500 --axes CT"
    command = f"learn {source} --atoms 2 --kernel 48 --high-pass --max-iterations 3"
    learned, _ = run_on_both(device, command, ".safetensors")
    paths = run_on_both(device, f"encode {source} --model {learned} --events", ".csv")
    found, expected = map(pd.read_csv, paths)
    assert found["sample"].tolist() == case.samples.tolist()
    compare.close("amplitudes", found["amplitude"].tolist(), expected["amplitude"].tolist(), 0.02)
    model, signal = da.load(learned), torch.from_numpy(case.signal[None]).float()
    expected = model.encode(signal)
    with device.running():
        found = model.to(device.name).encode(signal.to(device.name)).cpu()
    compare.close("codes", found, expected, 4 * FLOAT32.output_tolerance)
    compare.verify()


def test_learning_a_dictionary(device, compare):
    command = "learn signals.npy --atoms 8 --kernel 4 4 --threshold 0.3 --max-iterations 10"
    signals = torch.from_numpy(np.load("signals.npy"))
    paths = run_on_both(device, command, ".safetensors")
    objectives = (da.load(path).solve(signals).objective.sum() for path in paths)
    compare.close("objective", *objectives, 0.02)
    compare.verify()
