"""Compare training with no clean data with supervised training, and measure what adaptation gains.

    python -m benchmarks.self_supervised denoise OUTPUT TRAIN400 BSD68
    python -m benchmarks.self_supervised mri OUTPUT TRAINING_IMAGES TEST_IMAGES
    python -m benchmarks.self_supervised frames OUTPUT PAIRS
    python -m benchmarks.self_supervised head OUTPUT head.mat

The runs are written to OUTPUT, and a finished run there is used again. Further arguments go to
``deepadmm train`` or ``deepadmm finetune``. Each score is that of the run's best.safetensors.
"""

import shutil
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import deepadmm as da
from benchmarks.measure import header, row
from deepadmm.cli import main as deepadmm
from deepadmm.data.degradations.scans import LineMask
from deepadmm.data.pairs import pairs_in
from deepadmm.imaging.kspace import to_images, to_kspace
from deepadmm.io.arrays import read_array
from deepadmm.io.images import list_images, read_image

SIGMA = 25
LINES = LineMask("random", 4, 0.08)


def run(folder: Path, *words: str) -> tuple[str, str]:
    """Return the best model of a run, and the processor time that its command took."""
    if not (record := folder / "seconds.txt").exists():
        start = time.process_time()
        if deepadmm([*words, "-o", str(folder), "--force"]):
            sys.exit(1)
        record.write_text(f"{time.process_time() - start:.0f} s")
    return str(folder / "best.safetensors"), record.read_text()


def grey_images(folder: str) -> list[Tensor]:
    paths = list_images(folder, recursive=True)
    return [torch.from_numpy(read_image(path).grey())[None] for path in paths]


def psnr(results: Sequence[Tensor], truths: Sequence[Tensor]) -> str:
    pairs = zip(results, truths, strict=True)
    errors = torch.stack([(result.real.clamp(0, 1) - x).square().mean() for result, x in pairs])
    return f"{-10 * errors.log10().mean():.2f}"


def denoise(output: Path, training: str, test: str, *more: str) -> None:
    common = "train", f"--data.source={training}", f"--data.degradation.sigma={SIGMA}", *more
    runs = {
        "recorrupt": ("--config=denoise-recorrupt", "--data.simulate=once"),
        "supervised": ("--config=denoise-quick",),
    }
    models = {name: run(output / name, *common, *words) for name, words in runs.items()}
    truths, random = grey_images(test), torch.Generator().manual_seed(0)
    noisy = [x + SIGMA / 255 * torch.randn(x.shape, generator=random) for x in truths]
    header("training", "PSNR", "time")
    for name, (file, seconds) in models.items():
        with torch.no_grad():
            model = da.load(file)
            row(name, psnr([model(y, SIGMA / 255) for y in noisy], truths), seconds)


def mri(output: Path, training: str, test: str, *more: str) -> None:
    """``split`` reads only undersampled files. Its twin reads complete ones, under new masks."""
    random = np.random.default_rng(0)
    for name in ("complete", "undersampled"):
        (output / name).mkdir(parents=True, exist_ok=True)
    for number, image in enumerate(grey_images(training)):
        kspace = to_kspace(image)[0, 0]
        np.save(output / "complete" / f"{number:03}.npy", kspace)
        lines = LINES.draw(kspace.shape[-1], random)
        np.save(output / "undersampled" / f"{number:03}.npy", kspace * lines)
    common = "train", "--config=mri-split", "--data.scans.centred=true", *more
    undersampled, complete = (f"--data.source={output / n}" for n in ("undersampled", "complete"))
    runs = {
        "untrained": (undersampled, "--trainer.max_steps=0"),
        "split": (undersampled,),
        "supervised": (complete, "--model.objective=restore", "--data.simulate=always"),
    }
    models = {name: run(output / name, *common, *words) for name, words in runs.items()}
    truths = grey_images(test)
    scans = [to_kspace(x) * LINES.draw(x.shape[-1], random) for x in truths]
    header("method", "PSNR", "time")
    row("zero-filling", psnr(list(map(to_images, scans)), truths), "")
    for name, (file, seconds) in models.items():
        with torch.no_grad():
            model = da.load(file)
            results = [model(y, (y != 0).any(2, keepdim=True), centred=True) for y in scans]
        row(name, psnr(results, truths), seconds)


def frames(output: Path, folder: str, *more: str) -> None:
    """Adapt to the noisy frames, and score their central 256×256 against the clean ones.

    If the two differ in scale, as in W2S, a line is first fitted from the clean one to the noisy.
    """
    pairs, noisy = pairs_in(Path(folder), None), output / "noisy"
    noisy.mkdir(parents=True, exist_ok=True)
    for pair in pairs:
        shutil.copyfile(pair.noisy, noisy / pair.noisy.name)
    flags = [word for word in more if word.startswith("--noise")]
    words = "finetune", "denoise", f"--data={noisy}", "--objective=recorrupt", *more
    models = {"denoise": ("denoise", ""), "adapted": run(output / "run", *words)}
    for name, (model, _) in models.items():
        command = ["restore", str(noisy), "--model", model, *flags, "-o", str(output / name)]
        if deepadmm([*command, "--force"]):
            sys.exit(1)
    truths = [_centre(pair.clean, pair.noisy) for pair in pairs]
    header("model", *(pair.noisy.stem for pair in pairs), "mean", "time")
    for name, (_, seconds) in models.items():
        results = [_centre(output / name / pair.noisy.name) for pair in pairs]
        each = (psnr([result], [truth]) for result, truth in zip(results, truths, strict=True))
        row(name, *each, psnr(results, truths), seconds)


def _centre(path: Path, noisy: Path | None = None) -> Tensor:
    image = read_image(path, any_units=True)
    pixels = image.grey()[0] / (255 if image.depth.startswith("float") else 1)
    top, left = ((side - 256) // 2 for side in pixels.shape)
    centre = torch.from_numpy(pixels[top : top + 256, left : left + 256])
    if noisy is None:
        return centre
    slope, intercept = np.polyfit(centre.flatten(), _centre(noisy).flatten(), 1)
    return centre if abs(slope - 1) < 0.05 else slope * centre + intercept


def head(output: Path, file: str, *more: str) -> None:
    """Keep every fourth line and 24 central ones. Adapt to that one scan, and reconstruct it."""
    images = torch.from_numpy(read_array(Path(file))).movedim(-1, 0).to(torch.cfloat)
    columns = torch.arange(images.shape[-1])
    lines = (columns % 4 == 0) | ((columns - len(columns) // 2 + 0.5).abs() < 12)
    output.mkdir(parents=True, exist_ok=True)
    np.save(scan := output / "scan.npy", to_kspace(images) * lines)
    layout = "--axes=CHW", "--centred"
    words = "finetune", "mri", f"--data={scan}", "--objective=split", *layout, *more
    truth = images.norm(dim=0)
    models = {"mri": ("mri", ""), "adapted": run(output / "run", *words)}
    for name, (model, _) in models.items():
        result = output / f"{name}.npy"
        if deepadmm(["restore", str(scan), "--model", model, *layout, f"-o={result}", "--force"]):
            sys.exit(1)
    header("model", "PSNR", "time")
    for name, (_, seconds) in models.items():
        error = (torch.from_numpy(np.load(output / f"{name}.npy")).abs() - truth).square().mean()
        row(name, f"{10 * (truth.max() ** 2 / error).log10():.2f}", seconds)


if __name__ == "__main__":
    benchmarks = {each.__name__: each for each in (denoise, mri, frames, head)}
    if len(sys.argv) < 4 or sys.argv[1] not in benchmarks:
        sys.exit(__doc__)
    benchmarks[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
