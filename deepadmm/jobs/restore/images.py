"""Restoration of an image file or a TIFF stack."""

import dataclasses
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from deepadmm.imaging import ImageModel
from deepadmm.imaging.models.base import alternatives, require_support
from deepadmm.imaging.noise.photon import UnknownNoiseError, estimate_photon_noise
from deepadmm.io.atomic import check_output
from deepadmm.io.errors import naming
from deepadmm.io.images import FORMATS, StoredImage, check_writable, read_image, write_image
from deepadmm.io.images.exif import iso_speed
from deepadmm.io.images.jpeg import is_jpeg
from deepadmm.io.images.stacks import Plane, is_calibrated, is_stack, read_planes, rewrite_stack
from deepadmm.io.images.value_range import ValueRange, is_known, white_of
from deepadmm.io.models.saved import unversioned
from deepadmm.jobs.measurement_files import read_pixel_mask
from deepadmm.jobs.restore import jpeg
from deepadmm.jobs.restore.inverse import FLAGS, KnownDegradation, inpaint, invert, is_inpainter
from deepadmm.jobs.restore.kernel_checks import warn_of_ripples
from deepadmm.jobs.restore.photons import PhotonFlags, rounded_counts
from deepadmm.jobs.restore.pipeline import MIN_NOISE, MIN_NOISE_IF_DEEP, Pipeline, as_grey
from deepadmm.jobs.restore.report import Report, is_negligible, noise_levels, photon_parameters
from deepadmm.measurements import Identity, Jpeg, Mask
from deepadmm.utils.checks import usable_device

# The error that the JPEG model leaves counts as white noise of this many times its change.
_JPEG_RESIDUAL = 2.0
_TOO_NOISY = (
    "--sigma is in 255ths of white, and this is more noise than the picture's values allow. "
    "If you meant 16-bit counts, divide it by 257"
)


class ImageRestorer:
    """Restore files with one model or, if ``model`` is None, with the pretrained ones that fit.

    ``sigma`` is a share of white. ``mask`` is an image that is white at the known pixels.
    ``blur`` is the path of a kernel, or the width of a Gaussian. ``photons`` says that the noise is
    photon noise. With ``as_float``, the output has float32 samples in the input's units.
    """

    def __init__(
        self,
        model: str | None,
        *,
        sigma: float | None = None,
        strength: float = 1.0,
        mask: Path | None = None,
        blur: str | None = None,
        scale: int | None = None,
        photons: PhotonFlags | None = None,
        as_float: bool = False,
        device: str = "cpu",
        progress: bool = True,
    ) -> None:
        self.pipeline = Pipeline(usable_device("--device", device), strength, progress)
        self.mask = None if mask is None else read_pixel_mask(mask)
        is_given = (blur, mask, scale) != (None, None, None)
        self.degradation = KnownDegradation.from_flags(blur, self.mask, scale) if is_given else None
        default = "reconstruct" if is_given else "denoise" if sigma is not None or photons else None
        self.photons, self.as_float = photons, as_float
        self.name, self.sigma = model or default, sigma
        self.model = None if self.name is None else self.pipeline.model(self.name)
        self.kind = Identity if self.degradation is None else self.degradation.kind
        if self.model is not None:
            self._adapt_to(self.model)
        if photons and self.kind is not Identity:
            raise ValueError("--noise photon does not go with --mask, --scale or the model jpeg")
        if is_given and strength != 1:
            raise ValueError("--strength does not apply to --mask, --blur or --scale")

    def _adapt_to(self, model: ImageModel) -> None:
        """Choose the kind of measurement, and check that the model takes it."""
        if not isinstance(model, ImageModel):
            raise ValueError(
                f"{self.name} is a bare {type(model).__name__}, not an image model. "
                "Use it with deepadmm encode, or train a model with the objective 'restore'."
            )
        advice = "Leave --model out" + ", or train with --config inpaint" * (self.kind is Mask)
        if self.kind is Identity and not model.takes(Identity):
            flags = [flag for kind, flag in FLAGS.items() if model.takes(kind)]
            advice = f"Give {alternatives(flags)}" if flags else advice
            self.kind = Jpeg if model.takes(Jpeg) else Identity
        require_support(model, self.kind, sigma=self.sigma is not None, advice=f"{advice}.")
        self.degradation = None if is_inpainter(model) else self.degradation

    def restore(self, source: Path, target: Path, *, force: bool = False) -> str:
        """Write ``target``, and return a line that says what was found and done."""
        check_output(target, inputs=[source], force=force)
        degradation = self.degradation
        is_to_tiff = FORMATS.get(target.suffix.lower()) is FORMATS[".tif"]
        if self.as_float and not is_to_tiff:
            raise ValueError(f"{target}: --float needs a .tif output")
        keeps_size = degradation is not None and degradation.scale == 1
        if is_to_tiff and (keeps_size or self.kind is Identity) and is_stack(source):
            report = self._restore_stack(source, target)
        else:
            any_units = is_to_tiff and degradation is not None
            image = read_image(source, allow_nan=self.mask is not None, any_units=any_units)
            with naming(source):
                template = image if degradation is None else degradation.output_template(image)
            check_writable(target, template)
            if degradation is not None and not keeps_size and is_calibrated(source):
                warnings.warn(f"{source}: its calibration is not carried over", stacklevel=1)
            pixels, report = self.restore_pixels(source, image)
            if self.as_float:
                pixels = pixels * (_largest(image) or 1)
                template = dataclasses.replace(template, depth="float32")
            write_image(target, dataclasses.replace(template, pixels=pixels))
        if report.is_unchanged:
            is_lossy = FORMATS[target.suffix.lower()].name == "JPEG"
            return report.text + ", except that it was saved as a JPEG" * is_lossy
        strength = self.pipeline.strength
        return report.text + f", at strength {strength:g}" * (strength not in (0, 1))

    def restore_pixels(self, source: Path, image: StoredImage) -> tuple[np.ndarray, Report]:
        """Restore ``image``, which was read from ``source``."""
        pipeline, pixels = self.pipeline, torch.from_numpy(image.pixels)[None]
        if not pipeline.strength:
            return image.pixels, Report.unchanged("strength is 0")
        if self.kind is Jpeg:
            restored, report = jpeg.deblock(pipeline, source, pixels, str(self.name))
        elif self.model is None and is_jpeg(source):
            restored, report = jpeg.restore_blind(pipeline, source, pixels, iso_speed(image.exif))
        elif self.degradation is not None and self.mask is None and jpeg.has_artefacts(source):
            deblocked, first = jpeg.deblock(pipeline, source, pixels)  # or blocks get sharpened too
            residual = _JPEG_RESIDUAL * float((deblocked - pixels).square().mean().sqrt())
            with naming(source):
                restored, report = self._invert(deblocked, self.degradation, self.sigma, residual)
            warn_of_ripples(source, self.degradation.kernel, pixels, restored)
            report = report.after(first)
        else:
            with naming(source):
                restored, report = self._restore_ordinary(source, image, pixels)
        values, largest = restored[0].numpy(), _largest(image)
        if report.photon and largest and not self.as_float:
            values = rounded_counts(largest * values) / np.float32(largest)
        report = report.in_units(0, largest or 1)
        report = report.qualified(is_negligible(image.pixels, values, largest))
        levels = self._levels([report], 65535 if image.depth == "uint16" else 1)
        return values, report._replace(text=report.text + levels)

    def _restore_ordinary(
        self, source: Path, image: StoredImage, pixels: Tensor
    ) -> tuple[Tensor, Report]:
        """Restore an image without regard to any JPEG compression."""
        if self.degradation is None and self.model is not None and self.mask is not None:
            return inpaint(self.pipeline, self.model, pixels, self.mask, self.sigma)
        photons = self.photons and self.photons.normalised(0, _largest(image) or 1)
        if image.depth != "uint8":
            plane = Plane(image.pixels, 32, None)
            is_unit = image.depth == "uint16" or self.degradation is None
            white = 1.0 if is_unit else white_of([plane])
            values, report = self._plane(source, plane, white, photons)
            return torch.from_numpy(values)[None], report
        if self.degradation is None:
            return self._denoise(pixels, MIN_NOISE, 1.0, photons)
        restored, report = self._invert(pixels, self.degradation, self.sigma)
        warn_of_ripples(source, self.degradation.kernel, pixels, restored)
        return restored, report

    def _invert(
        self, pixels: Tensor, known: KnownDegradation, sigma: float | None, min_sigma: float = 0.0
    ) -> tuple[Tensor, Report]:
        assert self.model is not None
        image = as_grey(pixels) if self.model.channels == 1 and known.mask is None else pixels
        restored, report = invert(self.pipeline, self.model, image, known, sigma, min_sigma)
        return restored.expand(*pixels.shape[:2], -1, -1), report

    def _denoise(
        self,
        pixels: Tensor,
        min_noise: float,
        white: float,
        photons: PhotonFlags | None,
        known: np.ndarray | None = None,
    ) -> tuple[Tensor, Report]:
        """``white`` and ``photons`` are in the units of ``pixels``.

        Pixels that are not ``known`` were filled in, so they say nothing about the photon noise.
        """
        if self.model is None:
            return self.pipeline.denoise_blind(pixels, min_noise)
        if photons is not None:
            measured = pixels
            if known is not None and not known.all():
                measured = pixels.where(torch.from_numpy(known), torch.nan)
            try:
                noise = estimate_photon_noise(measured, *photons)
            except UnknownNoiseError:  # An empty plane must not stop a whole stack.
                return pixels, Report.unchanged("too small or uniform to estimate --gain")
            return self.pipeline.denoise_photons(pixels, self.model, noise)
        return self.pipeline.denoise(pixels, self.model, self.sigma and self.sigma * white)

    def _plane(
        self, source: Path, plane: Plane, white: float, photons: PhotonFlags | None
    ) -> tuple[np.ndarray, Report]:
        """Restore a plane in its own units. The reported sigma is a share of ``white``."""
        if self.degradation is not None:
            return self._invert_plane(source, plane, white, self.degradation)
        if not is_known(plane).any() or not self.pipeline.strength:
            return plane.values, Report.unchanged()
        # A user's model has learned the user's units, so its input is stretched only if it asks.
        is_pretrained = unversioned(self.name) in (None, "denoise", "denoise-colour", "camera")
        stretch = is_pretrained or getattr(self.model, "stretch", False)
        units = ValueRange.of(plane, white) if stretch else ValueRange(0.0, white)
        pixels = torch.from_numpy(units.to_model(plane))[None]
        if stretch and plane.bits > 8 and (self.sigma or 0) * white > units.span / 2:
            warnings.warn(_TOO_NOISY, stacklevel=1)
        min_noise = MIN_NOISE if plane.bits <= 8 else MIN_NOISE_IF_DEEP
        photons = photons and photons.normalised(units.black, units.span)
        restored, report = self._denoise(
            pixels, min_noise, white / units.span, photons, is_known(plane)
        )
        values, report = plane.values, report.in_units(units.black, units.span)
        if not report.is_unchanged:
            rounded = rounded_counts if report.photon else np.round
            values = units.to_file(restored[0].numpy(), plane, self.as_float, rounded)
        return values, report._replace(sigma=report.sigma and report.sigma * units.span / white)

    def _invert_plane(
        self, source: Path, plane: Plane, white: float, degradation: KnownDegradation
    ) -> tuple[np.ndarray, Report]:
        degradation.check_size(*plane.values.shape[1:])
        given, values = plane.values, plane.values
        if degradation.mask is not None:
            known = degradation.mask[0].numpy() & is_known(plane)
            if not known.any():
                raise ValueError("nothing is known: every pixel that the mask keeps is missing")
            values = np.where(known, given, np.median(given[known]).astype(given.dtype))
            degradation = degradation._replace(mask=torch.from_numpy(known.all(0))[None, None])
        plane = plane._replace(values=values)
        units = ValueRange(*ValueRange.of(plane, white)[:2])  # here, bright points are not outliers
        sigma = self.sigma and self.sigma * white / units.span
        pixels = torch.from_numpy(units.to_model(plane))[None]
        restored, report = self._invert(pixels, degradation, sigma)
        warn_of_ripples(source, degradation.kernel, pixels, restored, -units.black / units.span)
        larger = values.repeat(degradation.scale, 1).repeat(degradation.scale, 2)
        values = units.to_file(restored[0].numpy(), plane._replace(values=larger), self.as_float)
        if degradation.mask is not None and not sigma:
            values = np.where(degradation.mask[0].numpy(), given, values)
        return values, report._replace(sigma=report.sigma and report.sigma * units.span / white)

    def _restore_stack(self, source: Path, target: Path) -> Report:
        white, reports = white_of(read_planes(source)), defaultdict(list)

        def restore_plane(plane: Plane) -> np.ndarray:
            values, report = plane.values, Report.unchanged()
            if is_known(plane).any():
                with naming(source):
                    values, report = self._plane(source, plane, white, self.photons)
            report = report.qualified(is_negligible(plane.values, values))
            reports[report._replace(sigma=None, photon=None)].append(report)
            bar.update()
            return values

        quiet = None if self.pipeline.progress else True  # None shows the bar only on a terminal
        with tqdm(unit="plane", leave=False, delay=2, disable=quiet) as bar:
            rewrite_stack(source, target, restore_plane, as_float=self.as_float)
        count = sum(map(len, reports.values()))
        text = ". ".join(
            f"{len(own)} of {count} planes: " * (count > 1) + key.text + self._levels(own, white)
            for key, own in reports.items()
        )
        return Report(text, is_unchanged=all(report.is_unchanged for report in reports))

    def _levels(self, reports: Sequence[Report], white: float) -> str:
        photons = [report.photon for report in reports if report.photon is not None]
        levels = noise_levels(reports, white, is_estimated=self.sigma is None)
        return levels + photon_parameters(photons, self.photons or PhotonFlags())


def _largest(image: StoredImage) -> int | None:
    """Return the integer in the file that a pixel of 1 stands for, or None for a float file."""
    return None if image.depth.startswith("float") else int(np.iinfo(image.depth).max)
