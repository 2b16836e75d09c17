"""The scores of a model on test data."""

import functools
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor
from tqdm import tqdm

from deepadmm.data.degradations import DegradationConfig
from deepadmm.data.pairs import Pair
from deepadmm.data.sources.base import VALIDATION_BATCH
from deepadmm.imaging import ImageModel
from deepadmm.imaging.models import network_of
from deepadmm.io.atomic import check_output
from deepadmm.io.errors import naming
from deepadmm.io.images import read_image
from deepadmm.io.images.jpeg import standard_table
from deepadmm.io.models.saved import load
from deepadmm.jobs.evaluate import classification as classify
from deepadmm.jobs.evaluate import scans, simulation
from deepadmm.jobs.evaluate.batches import summary as summary_of
from deepadmm.jobs.evaluate.curve import Curve
from deepadmm.jobs.evaluate.images import image_scores, images_in, read_clean, restored_scores
from deepadmm.jobs.evaluate.recovery import Recovery
from deepadmm.jobs.evaluate.run_data import RunData, TestSet
from deepadmm.jobs.restore.images import ImageRestorer
from deepadmm.jobs.run_config import RunConfig
from deepadmm.measurements import Fourier, Identity, Jpeg
from deepadmm.network.classifier import Classifier
from deepadmm.network.frozen import freeze_in_place
from deepadmm.reports.figures import check_figure_name
from deepadmm.training.config.network import codes_jointly
from deepadmm.utils.checks import positive_integer, usable_device

# Training and validation draw from streams 1 and 2.
_TEST_STREAM = 3
# This name stands for what ``restore`` does with no flags.
AUTOMATIC = "auto"
_DEFAULTS = {"sigma": 25.0, "quality": 10, "keep": 0.5}
_OnError = Callable[[Exception], None]
_Settings = dict[str, Any]
_Simulate = Callable[[Tensor, np.random.Generator], Sequence[Tensor]]


class Scores(NamedTuple):
    """A table of scores, its summary, and the settings of the degradation if one was simulated."""

    table: pd.DataFrame
    summary: str
    conditions: _Settings | None = None


class Evaluation:
    """Score a saved model. ``report`` gets the error of each test file that fails.

    In the methods, ``flags`` holds the flags that the user gave, by name. They override the config
    of the model's run, which overrides the defaults.
    """

    def __init__(
        self,
        model: str,
        output: Path | None,
        report: _OnError,
        seed: int,
        device: str,
        force: bool,
        modules: Sequence[str] = (),
        plot: Path | None = None,
    ) -> None:
        if plot is not None:
            check_output(plot, inputs=[model], force=force)
            check_figure_name(plot)
        if output is not None:
            check_output(output, inputs=[model], force=force)
            if output.suffix.lower() not in (".csv", ".tsv"):
                raise ValueError(f"{output}: the scores are written as CSV")
        if seed < 0:
            raise ValueError("--seed must be zero or positive")
        self._name, self._device = None if model == AUTOMATIC else model, device
        self.model = freeze_in_place(
            load(self._name or "denoise").to(usable_device("--device", device))
        )
        self.output, self.seed, self.force, self._report = output, seed, force, report
        self._network = network_of(self.model)
        self._run = None if model == AUTOMATIC else RunConfig.of(model, modules)
        self.classifies, self.has_run = isinstance(self.model, Classifier), self._run is not None
        self.curve = Curve(is_wanted=plot is not None)
        if plot is not None and (self.classifies or self._name is None):
            kind = "auto, which chooses among several" if self._name is None else "a classifier"
            raise ValueError(f"--plot needs one model that restores or codes signals, not {kind}")
        self._is_bare, self.has_failures = not isinstance(self.model, ImageModel), False

    def simulates(self, flags: _Settings) -> bool:
        """Return True if the model is to be scored under a simulated measurement."""
        if self._is_bare or not simulation.simulation_flags(self.model):
            return False
        is_asked = any(value is not None for value in flags.values())
        return is_asked or not (self.model.takes(Identity) or self.model.takes(Jpeg))

    def follows_run(self, test: TestSet, flags: _Settings, *, is_paired: bool) -> bool:
        """Return True if only the run's own data pipeline and objective can score this test set."""
        run = self._run
        if not isinstance(test.source, str):
            return True
        if test.source == "synthetic" or self.classifies:
            return False
        if run is None or Path(test.source).is_file():
            return Path(test.source).is_file()
        if is_paired:
            is_measured = run.degradation.measurement not in (None, "jpeg", "assorted")
            return self._is_bare or is_measured or bool(run.class_path("objective"))
        is_own = run.class_path("objective") or (run.class_path("degradation") and not flags)
        if self._is_bare:
            return run.crop_shape() is None or bool(run.class_path("objective"))
        return bool(is_own)

    def as_run(self, test: TestSet | None, flags: _Settings) -> Scores:
        """Score a test set as the run scored its validation data, or else that data itself."""
        if self._run is None:
            raise ValueError(
                "give --data: only a run's folder has validation data of its own"
                if test is None
                else f"to score --data {test.source}, give the folder of the model's run, whose "
                "config says how to read and degrade it"
            )
        if self.output is not None and test is not None:
            files = [
                each
                for each in (test.source, test.targets, test.labels, test.codes)
                if isinstance(each, str)
            ]
            check_output(self.output, inputs=files, force=self.force)
        data = RunData(self._run, self.model, test, flags)
        score = functools.partial(data.scorer.table, self.model.eval())
        batches = data.batches(generator(self.seed))
        tables = [self.curve.score(self.model, functools.partial(score, [b])) for b in batches]
        table = pd.concat(tables, ignore_index=True)
        summary = summary_of(table, "validation samples" if test is None else "samples")
        files, is_named = data.files, len(data.files) == len(table)
        table.insert(0, "image" if is_named else "sample", files if is_named else table.index)
        return Scores(table, summary, data.conditions)

    def images(self, data: str, flags: _Settings, *, rgb: bool, grey: bool) -> Scores:
        """Score each image under noise, JPEG or a random mask, in colour unless ``grey``."""
        if "quality" in flags:  # Pillow would silently accept a quality that is out of range
            standard_table(flags["quality"])
        if self._is_bare:
            return self._as_trained(data, flags, rgb=rgb, grey=grey)
        self._warn_if_joint("each image alone")
        kind, key = None, "sigma"
        if not self.model.takes(Identity):
            kind, key = ("jpeg", "quality") if self.model.takes(Jpeg) else ("mask", "keep")
        own = getattr(self._run.degradation, key) if self._run else None
        is_fixed = own and isinstance(own, (int, float))  # training may have drawn it from a range
        settings: _Settings = {key: flags.get(key, own if is_fixed else _DEFAULTS[key])}
        config = DegradationConfig(kind, **settings)
        config.check()
        simulate = functools.partial(simulation.degrade_and_restore, self.model, config)
        return self._score_images(data, {"": simulate}, settings, colour=not grey)

    def _as_trained(self, data: str, flags: _Settings, *, rgb: bool, grey: bool) -> Scores:
        """Score a bare network with the channels and the degradation of its run."""
        if self._run is None:
            raise ValueError(
                f"a bare {type(self.model).__name__} is not an image model. Give the folder of its "
                "run, whose config says how to degrade images, or try --data synthetic"
            )
        changes = {key: flags[key] for key in flags.keys() & _DEFAULTS.keys()}
        run = simulation.TrainingSimulation(self._network, self._run, changes)
        if (rgb and run.channels == 1) or (grey and run.channels == 3):
            flag, kind = ("--grey", "colour") if grey else ("--rgb", "grey")
            raise ValueError(f"{flag} does not apply: this network learned from {kind} images")
        return self._score_images(data, {"": run}, run.conditions, colour=run.channels == 3)

    def simulated(self, data: str, flags: _Settings, sigma: float, *, grey: bool) -> Scores:
        """Score each image under each simulated measurement. ``sigma`` is in 255ths."""
        simulations = simulation.Simulation.from_flags(self.model, flags, sigma / 255)
        colour = not grey and not self.model.takes(Fourier)
        return self._score_images(data, simulations, flags | {"sigma": sigma}, colour)

    def _score_images(
        self, data: str, simulations: Mapping[str, _Simulate], settings: _Settings, colour: bool
    ) -> Scores:
        """``simulations`` is keyed by the name of the blur kernel, or by "" if there is none."""
        cases, rows = list(itertools.product(images_in(data), simulations)), []
        for index, (path, kernel) in enumerate(tqdm(cases, leave=False, disable=None)):
            try:
                clean = read_clean(path, colour)
                if not self._is_bare and self.model.channels == 3:
                    clean = clean.expand(-1, 3, -1, -1)
                run = functools.partial(self._simulate, simulations[kernel], clean, index)
                with naming(path):
                    scores = self.curve.score(self.model, run)
            except (ValueError, OSError) as error:
                self._fail(error)
                continue
            rows.append({"image": path.name, **({"kernel": kernel} if kernel else {}), **scores})
        noun = "images" if len(simulations) == 1 else "pairs of image and kernel"
        return _summarised(rows, noun, settings)

    def _simulate(self, simulate: _Simulate, clean: Tensor, index: int) -> dict[str, float]:
        return image_scores(*simulate(clean, generator(self.seed, index)))

    def pairs(self, pairs: Sequence[Pair], sigma: float | None) -> Scores:
        """Score each noisy file against its clean one, as ``restore`` would write it."""
        restorer = ImageRestorer(self._name, sigma=sigma, device=self._device, progress=False)
        rows = []
        for noisy, truth in tqdm(pairs, unit="image", leave=False, disable=None):
            try:
                clean, image = read_clean(truth, colour=True), read_image(noisy)
                if image.pixels.shape != clean.shape[1:]:
                    raise ValueError(f"{noisy} and {truth} differ in size or in colour")
                run = functools.partial(restored_scores, restorer, noisy, image, clean)
                scores = self.curve.score(restorer.model, run)
            except (ValueError, OSError) as error:
                self._fail(error)
                continue
            rows.append({"image": noisy.name, **scores})
        return _summarised(rows, "pairs")

    def scan_settings(self) -> tuple[DegradationConfig, _Settings]:
        """Return the masks' settings and the files' format, which a run's config may have set."""
        if self._run is None:
            return DegradationConfig(), {}
        stored_as = self._run.data.get("scans") or {}
        return self._run.degradation, stored_as | {"key": self._run.data.get("key")}

    def scans(self, paths: Sequence[Path], scorer: scans.ScanScorer) -> Scores:
        """Score each k-space file as one volume."""
        rows = []
        for path in tqdm(paths, unit="volume", leave=False, disable=None):
            try:
                scores = self.curve.score(self.model, functools.partial(scorer, path))
                rows.append({"volume": path.name, **scores})
            except (ValueError, OSError) as error:
                self._fail(error)
        table = pd.DataFrame(rows)
        return Scores(table, scans.summary(table) if rows else "", scorer.conditions)

    def recovery(self, samples: int, flags: _Settings) -> Scores:
        """Score the recovery of new sparse codes x from their signals Dx."""
        samples = positive_integer("--samples", samples)
        recovery = Recovery(self._network, self._run, flags)
        self._warn_if_joint(f"up to {VALIDATION_BATCH} unrelated samples together")
        nmse = recovery.nmse(samples, generator(self.seed), self.curve)
        summary = f"{samples} samples: NMSE {nmse:.1f} dB"
        return Scores(pd.DataFrame({"nmse_db": [nmse]}), summary, recovery.conditions)

    def classes(
        self, data: Path, labels: Path | None, flags: _Settings, **keys: str | None
    ) -> Scores:
        """Score a classifier. ``keys`` holds ``key`` and ``labels_key``, which name arrays."""
        if not data.exists():
            raise ValueError(f"the model is a classifier, and --data {data} is no file or folder")
        if self.output is not None:
            check_output(self.output, inputs=[data, labels or data], force=self.force)
        if data.is_dir() and labels is None:
            batches = classify.from_folders(self.model, data, self._fail)
        elif data.is_dir():
            raise ValueError("--labels goes with an array: a folder's classes are its subfolders")
        elif labels is None and keys["labels_key"] is None:
            raise ValueError("give the array's classes with --labels, or --labels-key")
        else:
            batches = classify.from_arrays(self.model, data, labels or data, **keys)
        keep, sigma = flags.get("keep"), flags.get("sigma", 0.0)
        masking = {} if keep is None else {"measurement": "mask", "keep": keep}
        config = DegradationConfig(sigma=sigma, **masking)
        random = generator(self.seed)
        table = classify.answers(self.model, batches, config, random, images=data.is_dir())
        correct = table["correct"].astype(bool)
        summary = f"{len(table)} samples: accuracy {correct.mean():.2%} ({(~correct).sum()} wrong)"
        return Scores(table, summary, {"keep": keep, "sigma": sigma})

    def _fail(self, error: Exception) -> None:
        self.has_failures = True
        self._report(error)

    def _warn_if_joint(self, batch: str) -> None:
        if codes_jointly(self._network):
            message = f"under Joint a result depends on its batch, and evaluate codes {batch}"
            warnings.warn(message, stacklevel=1)


def generator(seed: int, index: int = 0) -> np.random.Generator:
    return np.random.default_rng([_TEST_STREAM, seed, index])


def _summarised(rows: list[dict[str, Any]], noun: str, settings: _Settings | None = None) -> Scores:
    table = pd.DataFrame(rows)
    before, psnr, ssim = table.reindex(columns=["input_psnr", "psnr", "ssim"]).mean()
    summary = f"{len(rows)} {noun}: PSNR {psnr:.2f} dB (input {before:.2f}), SSIM {ssim:.4f}"
    return Scores(table, summary, settings)
