"""A model's scores on test data."""

import itertools
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torch import Tensor, nn
from tqdm import tqdm

from deepadmm.data.degradations import DegradationConfig, build_degradation
from deepadmm.data.pairs import Pair
from deepadmm.data.sources import Synthetic, SyntheticConfig, photographs
from deepadmm.data.sources.base import VALIDATION_BATCH
from deepadmm.dictionaries import DenseDictionary
from deepadmm.imaging import Denoiser, Inpainter, JpegRestorer, Reconstructor, tiled
from deepadmm.imaging.models import network_of
from deepadmm.io.atomic import check_output
from deepadmm.io.images import list_images, read_image
from deepadmm.io.images.jpeg import read_jpeg
from deepadmm.io.images.quantisation import standard_table
from deepadmm.io.models.saved import PRETRAINED, load
from deepadmm.io.tables.frames import write_table
from deepadmm.jobs.evaluate import classification as classify
from deepadmm.jobs.evaluate import conditions
from deepadmm.jobs.evaluate.simulation import Simulation
from deepadmm.jobs.evaluate.training_degradation import AsTrained
from deepadmm.jobs.restore.images import Restorer
from deepadmm.jobs.restore.pipeline import remove_artefacts
from deepadmm.jobs.run_config import Trained
from deepadmm.network import ADMMNet
from deepadmm.network.classifier import Classifier
from deepadmm.training.config.network import codes_jointly
from deepadmm.utils.checks import positive_integer, usable_device
from deepadmm.utils.tensors import squared_norm

# Training and validation draw from streams 1 and 2.
_TEST_STREAM = 3
_SSIM_WINDOW = 11
# In place of a model: whatever ``restore`` does with no flags.
AUTOMATIC = "auto"


class Evaluation:
    """A saved model, and the CSV file for its scores if there is one. Both are checked at once."""

    def __init__(
        self, model: str, output: Path | None, *, seed: int, device: str, force: bool
    ) -> None:
        if output is not None:
            check_output(output, inputs=[model], force=force)
            if output.suffix.lower() not in (".csv", ".tsv"):
                raise ValueError(f"{output}: the scores are written as CSV")
        if seed < 0:
            raise ValueError("--seed must be zero or positive")
        self._name, self._device = None if model == AUTOMATIC else model, device
        self.model = load(self._name or "denoise").to(usable_device("--device", device))
        self.output, self.seed, self.force = output, seed, force
        self._network = network_of(self.model)
        self._run = None if model in (AUTOMATIC, *PRETRAINED) else Trained.of(model)
        # What the last scores were measured under.
        self.conditions: dict[str, Any] = {}

    def images(
        self,
        data: str,
        *,
        flags: Mapping[str, Any],
        rgb: bool,
        grey: bool,
        on_error: Callable[[Exception], None],
    ) -> tuple[pd.DataFrame, int]:
        """A row of scores for each image, and how many could not be read.

        Colour is scored as colour, unless ``grey``. A run's bare network gets the channels and the
        degradation of its config, but for the sigma, quality or keep in ``flags``.
        """
        if "quality" in flags:  # Pillow would take one out of range without a word
            standard_table(flags["quality"])
        changes = {key: flags[key] for key in ("sigma", "keep", "quality") if key in flags}
        run = self._run if isinstance(self.model, ADMMNet) else None
        bare = run and AsTrained(self._network, run, changes)
        self.conditions = conditions.for_image_model(self.model, self._run, flags)
        config = DegradationConfig(**self.conditions)
        if bare:
            self.conditions = bare.conditions
        if not bare:
            self._warn_if_joint("each image alone")
        elif rgb and bare.channels == 1:
            raise ValueError("--rgb does not apply: this network learned from grey images")
        elif grey and bare.channels == 3:
            raise ValueError("--grey does not apply: this network learned from colour images")
        paths, rows = images_in(data), []
        for index, path in enumerate(tqdm(paths, unit="image", leave=False, disable=None)):
            try:
                clean = read_clean(path, bare.channels == 3 if bare else not grey)
                if bare and min(clean.shape[2:]) < bare.side:
                    raise ValueError(f"{path} is smaller than training's crop of {bare.side}")
            except (ValueError, OSError) as error:
                on_error(error)
                continue
            random = generator(self.seed, index)
            if not bare and self.model.channels == 3:
                clean = clean.expand(-1, 3, -1, -1)
            if bare:
                scores = image_scores(*bare(clean, random))
            else:
                scores = image_scores(
                    clean, *degrade_and_restore(self.model, clean, config, random)
                )
            rows.append({"image": path.name, **scores})
        return pd.DataFrame(rows), len(paths) - len(rows)

    def simulated(
        self,
        data: str,
        simulations: Sequence[Simulation],
        *,
        grey: bool,
        on_error: Callable[[Exception], None],
    ) -> tuple[pd.DataFrame, int]:
        """A row for each image under each simulation, and how many of those failed."""
        cases, rows = list(itertools.product(images_in(data), simulations)), []
        colour = not grey and isinstance(self.model, Reconstructor)
        for index, (path, simulate) in enumerate(tqdm(cases, leave=False, disable=None)):
            try:
                clean = read_clean(path, colour)
                scores = image_scores(*simulate(self.model, clean, generator(self.seed, index)))
            except (ValueError, OSError) as error:
                on_error(error if str(path) in str(error) else ValueError(f"{path}: {error}"))
                continue
            kernel = {"kernel": simulate.name} if simulate.name else {}
            rows.append({"image": path.name, **kernel, **scores})
        return pd.DataFrame(rows), len(cases) - len(rows)

    def pairs(
        self, pairs: Sequence[Pair], sigma: float | None, on_error: Callable[[Exception], None]
    ) -> pd.DataFrame:
        """A row for each pair that can be read, restored as ``restore`` would write it."""
        restorer = Restorer(self._name, sigma=sigma, device=self._device, progress=False)
        rows = []
        for noisy, truth in tqdm(pairs, unit="image", leave=False, disable=None):
            try:
                clean, given = read_clean(truth, colour=True), read_image(noisy)
                if given.pixels.shape != clean.shape[1:]:
                    raise ValueError(f"{noisy} and {truth} differ in size or in colour")
                image, done = restorer.restored(noisy, given)
            except (ValueError, OSError) as error:
                on_error(error)
                continue
            before, after = (torch.from_numpy(each.pixels)[None] for each in (given, image))
            if not image.depth.startswith("float"):
                white = np.iinfo(image.depth).max
                after = (after * white).round() / white
            rows.append({"image": noisy.name, **image_scores(clean, before, after), "done": done})
        return pd.DataFrame(rows)

    @torch.no_grad()
    def recovery(self, samples: int, flags: Mapping[str, Any]) -> pd.DataFrame:
        """``10 log10(Σ‖x̂ − x‖² / Σ‖x‖²)`` on fresh sparse x, seen through the network's matrix."""
        samples, network = positive_integer("--samples", samples), network_of(self.model)
        dictionary, *deeper = network.dictionaries
        if deeper or not isinstance(dictionary, DenseDictionary) or dictionary.complex:
            raise ValueError("--data synthetic needs a network with one real, dense layer")
        self._warn_if_joint(f"up to {VALIDATION_BATCH} unrelated samples together")
        if self._run and (keys := self._run.call_arguments):
            warnings.warn(
                "--data synthetic gives the network whole signals and no weights, and it was "
                f"trained with {' and '.join(keys.values())}. For that score, see metrics.csv.",
                stacklevel=1,
            )
        matrix, random = dictionary.to_tensor(), generator(self.seed)
        self.conditions = conditions.for_recovery(self._run, flags)
        noise = dict(self.conditions)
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
        return pd.DataFrame({"nmse_db": [10 * np.log10(error / energy)]})

    @property
    def classifies(self) -> bool:
        return isinstance(self.model, Classifier)

    def classes(
        self,
        data: Path,
        labels: Path | None,
        *,
        key: str | None,
        labels_key: str | None,
        sigma: float,
        keep: float | None,
        on_error: Callable[[Exception], None],
    ) -> pd.DataFrame:
        """A row for each sample of a folder for each class, or of an array with its labels."""
        if not data.exists():
            raise ValueError(f"--data {data} is no file or folder, and the model is a classifier")
        if self.output is not None:
            check_output(self.output, inputs=[data, labels or data], force=self.force)
        if data.is_dir() and labels is None:
            batches = classify.from_folders(self.model, data, on_error)
        elif data.is_dir():
            raise ValueError("--labels goes with an array: a folder's classes are its subfolders")
        elif labels is None and labels_key is None:
            raise ValueError("give the array's classes with --labels, or --labels-key")
        else:
            batches = classify.from_arrays(self.model, data, key, labels or data, labels_key)
        config = DegradationConfig(sigma=sigma)
        if keep is not None:
            config = DegradationConfig("mask", sigma=sigma, keep=keep)
        random, self.conditions = generator(self.seed), {"keep": keep, "sigma": sigma}
        return classify.answers(self.model, batches, config, random, images=data.is_dir())

    def _warn_if_joint(self, batch: str) -> None:
        if codes_jointly(self._network):
            warnings.warn(
                f"under Joint a result depends on its batch, and evaluate codes {batch}",
                stacklevel=1,
            )

    def write(self, scores: pd.DataFrame) -> None:
        if self.output is not None:
            write_table(self.output, scores)


def images_in(data: str) -> list[Path]:
    """A folder's images, or the held-out ones of "photographs"."""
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


@torch.no_grad()
def degrade_and_restore(
    model: nn.Module, clean: Tensor, config: DegradationConfig, random: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """The model's input and output. Noise is not clipped, and JPEGs are real files."""
    device = next(model.parameters()).device
    if isinstance(model, JpegRestorer):
        assert isinstance(config.quality, int)
        samples = (255 * clean[0].movedim(0, -1).squeeze(-1)).round().clamp(0, 255).byte().numpy()
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "test.jpg"
            Image.fromarray(samples).save(file, quality=config.quality)
            restored = remove_artefacts(model, read_jpeg(file))
            return read_clean(file, colour=True), restored
    if isinstance(model, Denoiser):
        batch = build_degradation(DegradationConfig(sigma=config.sigma), (), True)(clean, random)
        noisy, sigma = batch["observed"], batch["sigma"]
        return noisy, tiled(lambda tile: model(tile, sigma), noisy, tile=512, device=device)
    if isinstance(model, Inpainter):
        batch = build_degradation(DegradationConfig("mask", keep=config.keep), (), True)(
            clean, random
        )
        return batch["observed"], tiled(model, batch["observed"], batch["mask"], device=device)
    raise ValueError(
        f"a bare {type(model).__name__} is not an image model: give the folder of its run, "
        "whose config says how to degrade images, or try --data synthetic"
    )


def image_scores(clean: Tensor, given: Tensor, restored: Tensor) -> dict[str, float]:
    """PSNR, and SSIM with the Gaussian window of Wang and others. The output is clipped."""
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
