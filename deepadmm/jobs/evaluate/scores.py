"""The scores of a model on test data."""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torch import Tensor
from tqdm import tqdm

from deepadmm.data.degradations import DegradationConfig, build_degradation
from deepadmm.data.pairs import Pair
from deepadmm.data.sources import Synthetic, SyntheticConfig, photographs
from deepadmm.data.sources.base import VALIDATION_BATCH
from deepadmm.dictionaries import DenseDictionary
from deepadmm.imaging import ImageModel
from deepadmm.imaging.models import network_of
from deepadmm.io.atomic import check_output
from deepadmm.io.errors import naming
from deepadmm.io.images import list_images, read_image
from deepadmm.io.images.jpeg import standard_table
from deepadmm.io.models.saved import PRETRAINED, load
from deepadmm.io.tables.frames import write_table
from deepadmm.jobs.evaluate import classification as classify
from deepadmm.jobs.evaluate import conditions
from deepadmm.jobs.evaluate.simulation import Simulation, degrade_and_restore, simulation_flags
from deepadmm.jobs.evaluate.training_degradation import TrainingSimulation
from deepadmm.jobs.restore.images import ImageRestorer
from deepadmm.jobs.run_config import RunConfig
from deepadmm.measurements import Fourier, Identity, Jpeg
from deepadmm.network.classifier import Classifier
from deepadmm.training.config.network import codes_jointly
from deepadmm.utils.checks import positive_integer, usable_device
from deepadmm.utils.tensors import squared_norm

# Training and validation draw from streams 1 and 2.
_TEST_STREAM = 3
_SSIM_WINDOW = 11
# This name stands for what ``restore`` does with no flags.
AUTOMATIC = "auto"
_OnError = Callable[[Exception], None]


class EvaluationResult(NamedTuple):
    """The scores, their summary, the number of failed cases, and the degradation that was used."""

    table: pd.DataFrame
    summary: str
    failures: int = 0
    conditions: dict[str, Any] | None = None


class Evaluation:
    """Score a saved model. ``report`` gets the error of each test file that fails.

    In the methods, ``flags`` holds the flags that the user gave, by name.
    """

    def __init__(
        self, model: str, output: Path | None, report: _OnError, seed: int, device: str, force: bool
    ) -> None:
        if output is not None:
            check_output(output, inputs=[model], force=force)
            if output.suffix.lower() not in (".csv", ".tsv"):
                raise ValueError(f"{output}: the scores are written as CSV")
        if seed < 0:
            raise ValueError("--seed must be zero or positive")
        self._name, self._device = None if model == AUTOMATIC else model, device
        self.model = load(self._name or "denoise").to(usable_device("--device", device))
        self.output, self.seed, self.force, self._report = output, seed, force, report
        self._network = network_of(self.model)
        self._run = None if model in (AUTOMATIC, *PRETRAINED) else RunConfig.of(model)
        self.classifies = isinstance(self.model, Classifier)
        self._is_bare = not isinstance(self.model, ImageModel)

    def simulates(self, flags: Mapping[str, Any]) -> bool:
        """Return True if the model is to be scored under a simulated measurement."""
        if self._is_bare or not simulation_flags(self.model):
            return False
        is_asked = any(value is not None for value in flags.values())
        return is_asked or not (self.model.takes(Identity) or self.model.takes(Jpeg))

    def images(self, data: str, flags: dict[str, Any], rgb: bool, grey: bool) -> EvaluationResult:
        """Score each image under noise, JPEG or a random mask, in colour unless ``grey``.

        A bare network gets the channels and the degradation of its run, as modified by ``flags``.
        """
        if "quality" in flags:  # Pillow would silently accept a quality that is out of range
            standard_table(flags["quality"])
        simulate: Callable[[Tensor, np.random.Generator], Sequence[Tensor]]
        if not self._is_bare:
            self._warn_if_joint("each image alone")
            settings = conditions.for_image_model(self.model, self._run, flags)
            config, is_colour, min_side = DegradationConfig(**settings), not grey, 0

            def simulate(clean: Tensor, random: np.random.Generator) -> Sequence[Tensor]:
                clean = self._for_model(clean)
                return clean, *degrade_and_restore(self.model, clean, config, random)
        elif self._run is None:
            raise ValueError(
                f"a bare {type(self.model).__name__} is not an image model. Give the folder of its "
                "run, whose config says how to degrade images, or try --data synthetic"
            )
        else:
            changes = {key: flags[key] for key in flags.keys() & {"sigma", "keep", "quality"}}
            simulate = run = TrainingSimulation(self._network, self._run, changes)
            settings, is_colour, min_side = run.conditions, run.channels == 3, run.side
            if (rgb and run.channels == 1) or (grey and is_colour):
                flag, kind = ("--grey", "colour") if grey else ("--rgb", "grey")
                raise ValueError(f"{flag} does not apply: this network learned from {kind} images")
        paths, rows = images_in(data), []
        for index, path in enumerate(tqdm(paths, unit="image", leave=False, disable=None)):
            try:
                clean = read_clean(path, is_colour)
                if min(clean.shape[2:]) < min_side:
                    raise ValueError(f"{path} is smaller than training's crop of {min_side}")
            except (ValueError, OSError) as error:
                self._report(error)
                continue
            scores = image_scores(*simulate(clean, generator(self.seed, index)))
            rows.append({"image": path.name, **scores})
        return _summarised(rows, len(paths), "images", settings)

    def simulated(
        self, data: str, flags: dict[str, Any], sigma: float | None, *, grey: bool
    ) -> EvaluationResult:
        """Score each image under each simulated measurement. ``sigma`` is in 255ths."""
        simulations = Simulation.from_flags(self.model, flags, (sigma or 0.0) / 255)
        cases, rows = list(itertools.product(images_in(data), simulations)), []
        is_colour = not grey and not self.model.takes(Fourier)
        for index, (path, simulate) in enumerate(tqdm(cases, leave=False, disable=None)):
            try:
                clean = self._for_model(read_clean(path, is_colour))
                with naming(path):
                    scores = image_scores(*simulate(self.model, clean, generator(self.seed, index)))
            except (ValueError, OSError) as error:
                self._report(error)
                continue
            kernel = {"kernel": simulate.name} if simulate.name else {}
            rows.append({"image": path.name, **kernel, **scores})
        noun = "images" if len(simulations) == 1 else "pairs of image and kernel"
        return _summarised(rows, len(cases), noun, flags | {"sigma": sigma})

    def pairs(self, pairs: Sequence[Pair], sigma: float | None) -> EvaluationResult:
        """Score each noisy file against its clean one, as ``restore`` would write it."""
        restorer = ImageRestorer(self._name, sigma=sigma, device=self._device, progress=False)
        rows = []
        for noisy, truth in tqdm(pairs, unit="image", leave=False, disable=None):
            try:
                clean, image = read_clean(truth, colour=True), read_image(noisy)
                if image.pixels.shape != clean.shape[1:]:
                    raise ValueError(f"{noisy} and {truth} differ in size or in colour")
                pixels, report = restorer.restore_pixels(noisy, image)
            except (ValueError, OSError) as error:
                self._report(error)
                continue
            before, after = (torch.from_numpy(each)[None] for each in (image.pixels, pixels))
            if not image.depth.startswith("float"):
                white = np.iinfo(image.depth).max
                after = (after * white).round() / white
            scores = image_scores(clean, before, after)
            rows.append({"image": noisy.name, **scores, "done": report.text})
        return _summarised(rows, len(pairs), "pairs")

    @torch.no_grad()
    def recovery(self, samples: int, flags: Mapping[str, Any]) -> EvaluationResult:
        """Score ``10 log10(Σ‖x̂ − x‖² / Σ‖x‖²)`` on new sparse codes x, from their signals Dx."""
        samples, network = positive_integer("--samples", samples), self._network
        dictionary, *deeper = network.dictionaries
        if deeper or not isinstance(dictionary, DenseDictionary) or dictionary.complex:
            raise ValueError("--data synthetic needs a network with one real, dense layer")
        self._warn_if_joint(f"up to {VALIDATION_BATCH} unrelated samples together")
        if self._run and (keys := self._run.call_arguments):
            warnings.warn(
                "--data synthetic gives the network whole signals and no weights, but it was "
                f"trained with {' and '.join(keys.values())}. For that score, see metrics.csv.",
                stacklevel=1,
            )
        matrix, random = dictionary.to_tensor(), generator(self.seed)
        settings = conditions.for_recovery(self._run, flags)
        noise = dict(settings)
        source = Synthetic(
            matrix.float().cpu(), SyntheticConfig(density=noise.pop("density")), samples
        )
        degrade = build_degradation(DegradationConfig(**noise), source.signal_shape, False)
        error = energy = 0.0
        for batch in source.validation_batches(random):
            signals, codes = batch["clean"], batch["codes"]
            (found,) = network.encode(degrade(signals, random)["observed"].to(matrix.device))
            error += float(squared_norm(found.cpu() - codes).sum())
            energy += float(squared_norm(codes).sum())
        nmse = 10 * np.log10(error / energy)
        summary = f"{samples} samples: NMSE {nmse:.1f} dB"
        return EvaluationResult(pd.DataFrame({"nmse_db": [nmse]}), summary, 0, settings)

    def classes(
        self, data: Path, labels: Path | None, flags: Mapping[str, Any], **keys: str | None
    ) -> EvaluationResult:
        """Score a classifier. ``keys`` holds ``key`` and ``labels_key``, which name arrays."""
        if not data.exists():
            raise ValueError(f"the model is a classifier, and --data {data} is no file or folder")
        if self.output is not None:
            check_output(self.output, inputs=[data, labels or data], force=self.force)
        errors: list[Exception] = []
        if data.is_dir() and labels is None:
            batches = classify.from_folders(self.model, data, errors.append)
        elif data.is_dir():
            raise ValueError("--labels goes with an array: a folder's classes are its subfolders")
        elif labels is None and keys["labels_key"] is None:
            raise ValueError("give the array's classes with --labels, or --labels-key")
        else:
            batches = classify.from_arrays(self.model, data, labels or data, **keys)
        keep, sigma = flags.get("keep"), flags.get("sigma", 0.0)
        config = DegradationConfig(sigma=sigma)
        if keep is not None:
            config = DegradationConfig("mask", sigma=sigma, keep=keep)
        random = generator(self.seed)
        table = classify.answers(self.model, batches, config, random, images=data.is_dir())
        for error in errors:
            self._report(error)
        correct = table["correct"].astype(bool)
        summary = f"{len(table)} samples: accuracy {correct.mean():.2%} ({(~correct).sum()} wrong)"
        return EvaluationResult(table, summary, len(errors), {"keep": keep, "sigma": sigma})

    def _for_model(self, clean: Tensor) -> Tensor:
        return clean.expand(-1, 3, -1, -1) if self.model.channels == 3 else clean

    def _warn_if_joint(self, batch: str) -> None:
        if codes_jointly(self._network):
            message = f"under Joint a result depends on its batch, and evaluate codes {batch}"
            warnings.warn(message, stacklevel=1)

    def write(self, scores: pd.DataFrame) -> None:
        if self.output is not None:
            write_table(self.output, scores)


def images_in(data: str) -> list[Path]:
    """Return the images in a folder or, for "photographs", the built-in test images."""
    paths = (
        photographs.photographs(photographs.TEST) if data == "photographs" else list_images(data)
    )
    if not paths:
        raise ValueError(f"{data} holds no images")
    return paths


def generator(seed: int, index: int = 0) -> np.random.Generator:
    return np.random.default_rng([_TEST_STREAM, seed, index])


def read_clean(path: Path, colour: bool = False) -> Tensor:
    image = read_image(path)
    if min(image.pixels.shape[1:]) < _SSIM_WINDOW:
        raise ValueError(f"{path}: SSIM needs at least {_SSIM_WINDOW}×{_SSIM_WINDOW} pixels")
    return torch.from_numpy(image.pixels if colour else image.grey())[None]


def image_scores(clean: Tensor, given: Tensor, restored: Tensor) -> dict[str, float]:
    """Return the PSNR, and the SSIM with the Gaussian window of Wang et al., after clipping."""
    truth, before, after = (x[0].double().numpy() for x in (clean, given, restored.clamp(0, 1)))
    with np.errstate(divide="ignore"):
        psnrs = [peak_signal_noise_ratio(truth, image, data_range=1) for image in (before, after)]
    ssim = structural_similarity(
        truth,
        after,
        data_range=1,
        channel_axis=0,
        gaussian_weights=True,
        use_sample_covariance=False,
    )
    return {"input_psnr": psnrs[0], "psnr": psnrs[1], "ssim": ssim}


def _summarised(
    rows: list[dict[str, Any]], cases: int, noun: str, settings: dict[str, Any] | None = None
) -> EvaluationResult:
    table = pd.DataFrame(rows)
    before, psnr, ssim = table.reindex(columns=["input_psnr", "psnr", "ssim"]).mean()
    summary = f"{len(rows)} {noun}: PSNR {psnr:.2f} dB (input {before:.2f}), SSIM {ssim:.4f}"
    return EvaluationResult(table, summary, cases - len(rows), settings)
