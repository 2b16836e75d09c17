"""From an image file to a restored image file."""

import dataclasses
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from deepadmm.imaging import Denoiser, Inpainter, JpegRestorer, Reconstructor
from deepadmm.io.atomic import check_output
from deepadmm.io.errors import naming
from deepadmm.io.images import FORMATS, StoredImage, check_writable, read_image, write_image
from deepadmm.io.images.exif import iso_speed
from deepadmm.io.images.jpeg import is_jpeg
from deepadmm.io.images.stacks import Plane, is_calibrated, is_stack, read_planes, rewrite_stack
from deepadmm.io.models.saved import unversioned
from deepadmm.jobs.measurement_files import read_pixel_mask
from deepadmm.jobs.restore import jpeg as jpegs
from deepadmm.jobs.restore.changes import NEXT_TO_NOTHING, is_negligible
from deepadmm.jobs.restore.inverse import Damage
from deepadmm.jobs.restore.kernel_checks import warn_of_ripples
from deepadmm.jobs.restore.pipeline import FAINTEST, FAINTEST_IF_DEEP, UNCHANGED, Treated, Treatment
from deepadmm.jobs.restore.value_range import Units, is_known, white_of
from deepadmm.utils.checks import usable_device

# What the JPEG model leaves counts as white noise of this many times the change that it makes.
_LEFT_BY_JPEG = 2.0
_TOO_NOISY = (
    "--sigma is in 255ths of white, and this is more noise than the picture's values allow. "
    "If you meant counts of 16 bits, divide it by 257"
)


class Restorer:
    """Restores files with one model or, if ``model`` is None, with the pretrained ones that fit.

    ``sigma`` is a share of white. ``mask`` is an image that is white at the known pixels.
    ``blur`` is a kernel's file, or a Gaussian's width.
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
        device: str = "cpu",
        progress: bool = True,
    ) -> None:
        self.treatment = Treatment(usable_device("--device", device), strength, progress)
        self.mask = None if mask is None else read_pixel_mask(mask)
        is_damaged = (blur, mask, scale) != (None, None, None)
        self.damage = Damage.of(blur, self.mask, scale) if is_damaged else None
        fitting = "reconstruct" if is_damaged else None if sigma is None else "denoise"
        self.name, self.sigma = model or fitting, sigma
        self._chosen = None if self.name is None else self.treatment.model(self.name)
        self._check_flags()
        self.damage = self.damage if isinstance(self._chosen, Reconstructor) else None

    def _check_flags(self) -> None:
        name, chosen = self.name, self._chosen
        if not isinstance(chosen, (Denoiser, JpegRestorer, Inpainter, Reconstructor, type(None))):
            raise ValueError(
                f"{name} is a bare {type(chosen).__name__}, not an image model: "
                "use it with deepadmm encode, or train one with the objective 'restore'"
            )
        if isinstance(chosen, Reconstructor):
            if self.damage is None:
                raise ValueError(f"{name} needs --blur, --mask or --scale: what is it to undo?")
        elif isinstance(chosen, Inpainter) != (self.mask is not None):
            raise ValueError(
                "--mask and an inpainting --model go together. "
                "Leave --model out, or run deepadmm train --config inpaint"
            )
        elif self.damage is not None and self.mask is None:
            raise ValueError(f"--blur and --scale do not apply to {name}: leave --model out")
        if self.sigma is not None and not isinstance(chosen, (Denoiser, Reconstructor)):
            raise ValueError(f"--sigma applies to a denoiser, and {name} is not one")
        if self.damage is not None and self.treatment.strength != 1:
            raise ValueError("--strength does not apply to --mask, --blur or --scale")

    def restore(self, source: Path, target: Path, *, force: bool = False) -> str:
        """Write ``target``, and say what was found and done."""
        check_output(target, inputs=[source], force=force)
        is_to_tiff = FORMATS.get(target.suffix.lower()) is FORMATS[".tif"]
        keeps_size = self.damage is not None and self.damage.scale == 1
        takes_planes = keeps_size or isinstance(self._chosen, Denoiser | None)
        if is_to_tiff and takes_planes and is_stack(source):
            done = self._restore_stack(source, target)
        else:
            any_units = is_to_tiff and self.damage is not None
            image = read_image(source, allow_nan=self.mask is not None, any_units=any_units)
            with naming(source):
                blank = image if self.damage is None else self.damage.blank(image)
            check_writable(target, blank)
            if self.damage is not None and not keeps_size and is_calibrated(source):
                warnings.warn(f"{source}: its calibration is not carried over", stacklevel=1)
            image, done = self.restored(source, image, blank)
            write_image(target, image)
        is_scaled = self.treatment.strength not in (0, 1) and not done.endswith(UNCHANGED)
        if done.endswith(UNCHANGED) and FORMATS[target.suffix.lower()].name == "JPEG":
            done += ", except that it was saved as a JPEG"
        return done + f", at strength {self.treatment.strength:g}" * is_scaled

    def restored(
        self, source: Path, image: StoredImage, blank: StoredImage | None = None
    ) -> tuple[StoredImage, str]:
        """``image`` is what ``read_image`` gives for ``source``, and ``blank`` the damage's."""
        pixels = torch.from_numpy(image.pixels)[None]
        if not self.treatment.strength:
            return image, f"strength is 0; {UNCHANGED}"
        if self.damage is not None:
            treated, image = self._undone(source, image, self.damage), blank or image
        elif isinstance(self._chosen, JpegRestorer):
            treated = jpegs.as_told(self.treatment, source, pixels, str(self.name))
        elif self.name is None and is_jpeg(source):
            treated = jpegs.as_found(self.treatment, source, pixels, iso_speed(image.exif))
        elif self.mask is not None:
            with naming(source):
                treated = self.treatment.inpaint(pixels, str(self.name), self.mask)
        elif image.depth == "uint8":
            with naming(source):
                treated = self._denoised(pixels, FAINTEST, 1.0)
        else:
            with naming(source):
                values, report = self._plane(source, Plane(image.pixels, 32, None), 1.0)
            treated = Treated(torch.from_numpy(values)[None], *report)
        white = 65535 if image.depth == "uint16" else 1
        largest = None if image.depth.startswith("float") else np.iinfo(image.depth).max
        is_slight = is_negligible(pixels[0].numpy(), treated.pixels[0].numpy(), largest)
        done = self._worded(_qualified(treated.done, is_slight), [treated.sigma], white)
        return dataclasses.replace(image, pixels=treated.pixels[0].numpy()), done

    def _undone(self, source: Path, image: StoredImage, damage: Damage) -> Treated:
        """A JPEG loses its artefacts first, or they would be sharpened too."""
        pixels, name = torch.from_numpy(image.pixels)[None], str(self.name)
        if damage.mask is None and jpegs.has_artefacts(source):
            smooth = jpegs.as_told(self.treatment, source, pixels, "jpeg")
            left = _LEFT_BY_JPEG * float((smooth.pixels - pixels).square().mean().sqrt())
            with naming(source):
                treated = self.treatment.undo(smooth.pixels, name, damage, self.sigma, left)
            warn_of_ripples(source, damage.kernel, pixels, treated.pixels)
            return treated._replace(done=f"{smooth.done}; {treated.done}")
        with naming(source):
            if image.depth == "uint8":
                treated = self.treatment.undo(pixels, name, damage, self.sigma)
                warn_of_ripples(source, damage.kernel, pixels, treated.pixels)
                return treated
            plane = Plane(image.pixels, 32, None)
            white = 1.0 if image.depth == "uint16" else white_of([plane])
            values, report = self._undone_plane(source, plane, white, damage)
        return Treated(torch.from_numpy(values)[None], *report)

    def _undone_plane(
        self, source: Path, plane: Plane, white: float, damage: Damage
    ) -> tuple[np.ndarray, "_Report"]:
        damage.check(*plane.values.shape[1:])
        given, values = plane.values, plane.values
        if damage.mask is not None:
            known = damage.mask[0].numpy() & is_known(plane)
            if not known.any():
                raise ValueError("nothing is known: every pixel that the mask keeps is missing")
            values = np.where(known, given, np.median(given[known]).astype(given.dtype))
            damage = damage._replace(mask=torch.from_numpy(known.all(0))[None, None])
        plane = plane._replace(values=values)
        units = Units(*Units.of(plane, white)[:2])  # bright points are detail here, not faults
        sigma = None if self.sigma is None else self.sigma * white / units.span
        pixels = torch.from_numpy(units.to_model(plane))[None]
        restored, done, level = self.treatment.undo(pixels, str(self.name), damage, sigma)
        warn_of_ripples(source, damage.kernel, pixels, restored, -units.black / units.span)
        larger = values.repeat(damage.scale, 1).repeat(damage.scale, 2)
        values = units.to_file(restored[0].numpy(), plane._replace(values=larger))
        if damage.mask is not None and not sigma:
            values = np.where(damage.mask[0].numpy(), given, values)
        return values, _Report(done, level and level * units.span / white)

    def _denoised(self, pixels: Tensor, faintest: float, white: float) -> Treated:
        """``white`` is in the units of ``pixels``."""
        if self.name is None:
            return self.treatment.blind(pixels, faintest)
        sigma = None if self.sigma is None else self.sigma * white
        return self.treatment.denoise(pixels, self.name, sigma)

    def _plane(self, source: Path, plane: Plane, white: float) -> tuple[np.ndarray, "_Report"]:
        if not is_known(plane).any() or not self.treatment.strength:
            return plane.values, _Report(UNCHANGED, None)
        if self.damage is not None:
            return self._undone_plane(source, plane, white, self.damage)
        # A model of your own has learned your units.
        is_ours = unversioned(self.name) in (None, "denoise", "denoise-colour", "camera")
        units = Units.of(plane, white) if is_ours else Units(0.0, white)
        pixels = torch.from_numpy(units.to_model(plane))[None]
        if is_ours and plane.bits > 8 and (self.sigma or 0) * white > units.span / 2:
            warnings.warn(_TOO_NOISY, stacklevel=1)
        faintest = FAINTEST if plane.bits <= 8 else FAINTEST_IF_DEEP
        restored, done, sigma = self._denoised(pixels, faintest, white / units.span)
        if sigma is None:
            return plane.values, _Report(done, None)
        return units.to_file(restored[0].numpy(), plane), _Report(done, sigma * units.span / white)

    def _restore_stack(self, source: Path, target: Path) -> str:
        white, levels = white_of(read_planes(source)), defaultdict(list)

        def change(plane: Plane) -> np.ndarray:
            with naming(source):
                values, (done, sigma) = self._plane(source, plane, white)
            levels[_qualified(done, is_negligible(plane.values, values))].append(sigma)
            bar.update()
            return values

        quiet = None if self.treatment.progress else True  # None is on a terminal only
        with tqdm(unit="plane", leave=False, delay=2, disable=quiet) as bar:
            rewrite_stack(source, target, change)
        count = sum(map(len, levels.values()))
        return ". ".join(
            f"{len(own)} of {count} planes: " * (count > 1) + self._worded(done, own, white)
            for done, own in levels.items()
        )

    def _worded(self, done: str, levels: Sequence[float | None], white: float = 1.0) -> str:
        """``levels`` are shares of white."""
        known = [level for level in levels if level is not None]
        if not known:
            return done

        def span(unit: float, form: str) -> str:
            return " to ".join(dict.fromkeys(f"{unit * end(known):{form}}" for end in (min, max)))

        done += f" at sigma {span(255, '.1f' if min(known) > 1 / 255 else '.2g')}"
        done += " (estimated)" * (self.sigma is None)
        return done + f", or {span(white, '.3g')} in the file's units" * (white not in (1, 255))


def _qualified(done: str, is_slight: bool) -> str:
    is_said = done.endswith(UNCHANGED) or NEXT_TO_NOTHING in done
    return f"this {NEXT_TO_NOTHING}: {done}" if is_slight and not is_said else done


class _Report(NamedTuple):
    done: str
    sigma: float | None
