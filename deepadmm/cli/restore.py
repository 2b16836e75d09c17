"""The arguments and messages of ``deepadmm restore``."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from deepadmm.cli.measurement_options import SCAN_FORMAT, add_scan_format
from deepadmm.cli.messages import PER_FILE_ERRORS, report_not_restored
from deepadmm.cli.options import (
    MODEL_HELP,
    add_device,
    add_import,
    add_output,
    from_255ths,
    non_negative,
    positive,
)

if TYPE_CHECKING:
    from deepadmm.jobs.restore.deconvolution import Deconvolver
    from deepadmm.jobs.restore.images import ImageRestorer
    from deepadmm.jobs.restore.kspace import ScanRestorer
    from deepadmm.jobs.restore.outputs import OutputPlan


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="images or folders")
    add_output(parser, "an image file, or a folder", kind=str)  # a Path would drop a final slash
    parser.add_argument(
        "--model",
        help=f"{MODEL_HELP} (default: chosen from the other flags and the image)",
    )
    parser.add_argument(
        "--sigma", type=non_negative, help="the noise level, in 255ths (default: estimated)"
    )
    parser.add_argument(
        "--strength",
        type=non_negative,
        default=1.0,
        help="below 1 keeps more of the original, and above 1 smooths more (default: 1)",
    )
    parser.add_argument(
        "--float",
        dest="as_float",
        action="store_true",
        help="write a float32 TIFF file in the input's units, without rounding",
    )
    photons = parser.add_argument_group("photon noise", "The numbers are in the file's units.")
    photons.add_argument(
        "--noise", choices=("gaussian", "photon"), help="the kind of noise (default: detected)"
    )
    photons.add_argument("--gain", type=positive, help="the value per photon (default: estimated)")
    photons.add_argument("--offset", type=float, help="the value in the dark (default: estimated)")
    known = parser.add_argument_group(
        "known degradation",
        "These select the model reconstruct, except for a 3-D PSF or with --noise photon.",
    )
    known.add_argument(
        "--mask",
        type=Path,
        help="an image that is white at the known pixels, or an array that is true there",
    )
    known.add_argument(
        "--blur",
        metavar="KERNEL",
        help="an array, an image, a Gaussian's width in pixels, or a stack's 3-D PSF",
    )
    known.add_argument("--scale", type=int, metavar="N", help="enlarge N times")
    scans = parser.add_argument_group(
        "k-space, with --model mri", "Without --mask, the nonzero entries count as measured."
    )
    add_scan_format(scans)
    scans.add_argument("--coils", type=Path, help="an array of sensitivities (default: estimated)")
    scans.add_argument("--key", help="the k-space's name in a file of several arrays")
    scans.add_argument(
        "--format",
        help="the suffix of the outputs in a folder, such as nii.gz (default: the input's)",
    )
    add_device(parser)
    add_import(parser)


def _prepare(
    arguments: Namespace,
) -> tuple["OutputPlan", "ImageRestorer | Deconvolver | ScanRestorer"]:
    from deepadmm.imaging import ImageModel
    from deepadmm.io.kspace import KSPACE_SUFFIXES
    from deepadmm.io.models.saved import load
    from deepadmm.jobs.restore.kspace import ScanRestorer
    from deepadmm.jobs.restore.outputs import plan_outputs, plan_scans
    from deepadmm.measurements import Fourier

    sigma = from_255ths(arguments.sigma)
    model = arguments.model and load(arguments.model)
    if isinstance(model, ImageModel) and model.takes(Fourier):
        if arguments.blur or arguments.scale is not None or arguments.strength != 1:
            raise ValueError("--blur, --scale and --strength do not apply to k-space")
        if arguments.noise == "photon" or _has_photon_numbers(arguments) or arguments.as_float:
            raise ValueError("--noise photon, --gain, --offset and --float do not apply to k-space")
        names = *SCAN_FORMAT, "coils", "key", "mask", "device"
        own = {name: getattr(arguments, name) for name in names}
        plan = plan_scans(arguments.inputs, arguments.output, arguments.format)
        return plan, ScanRestorer(model, sigma=sigma, **own)
    if arguments.coil_images or arguments.format is not None:
        raise ValueError("--coil-images and --format apply to k-space: add --model mri")
    if arguments.centred or arguments.coils or arguments.key:
        raise ValueError("--centred, --coils and --key apply to k-space: add --model mri")
    if all(path.suffix.lower() in KSPACE_SUFFIXES and path.is_file() for path in arguments.inputs):
        raise ValueError(
            f"{arguments.inputs[0]} is not an image file. For k-space, add --model mri"
        )
    restorer = _for_images(arguments, sigma)
    return plan_outputs(arguments.inputs, arguments.output, as_float=restorer.as_float), restorer


def _has_photon_numbers(arguments: Namespace) -> bool:
    return arguments.gain is not None or arguments.offset is not None


def _for_images(arguments: Namespace, sigma: float | None) -> "ImageRestorer | Deconvolver":
    from deepadmm.imaging.deconvolution.psf import Psf
    from deepadmm.jobs.restore.deconvolution import Deconvolver
    from deepadmm.jobs.restore.images import ImageRestorer
    from deepadmm.jobs.restore.inverse import read_blur
    from deepadmm.jobs.restore.photons import PhotonFlags
    from deepadmm.jobs.restore.psf_files import read_psfs

    blur, model = arguments.blur, arguments.model
    psfs = None if blur is None else read_psfs(blur)
    if arguments.axes is not None and psfs is None:
        raise ValueError("--axes goes with a 3-D PSF, or with k-space: add --model mri")
    photons = None
    if psfs or arguments.noise == "photon" or _has_photon_numbers(arguments):
        if sigma is not None or arguments.noise == "gaussian":
            cause = "A 3-D PSF implies" if psfs else "--noise photon, --gain and --offset mean"
            raise ValueError(f"{cause} photon noise, so leave out --sigma and --noise gaussian")
        photons = PhotonFlags(arguments.gain, arguments.offset)
    if photons and blur is not None:
        if (model, arguments.mask, arguments.scale) != (None, None, None):
            raise ValueError("deconvolution under photon noise takes no --model, --mask or --scale")
        own = {name: getattr(arguments, name) for name in ("axes", "strength", "device")}
        return Deconvolver(psfs or [Psf(read_blur(blur)[None])], blur, photons, **own)
    if arguments.noise == "gaussian" and (blur, arguments.mask, arguments.scale) == (None,) * 3:
        model = model or "denoise"
    names = "strength", "blur", "scale", "mask", "as_float", "device"
    own = {name: getattr(arguments, name) for name in names}
    return ImageRestorer(model, sigma=sigma, photons=photons, **own)


def run(arguments: Namespace) -> int:
    from deepadmm.jobs.restore.outputs import FinishedOutputs

    (pairs, passed_over), restorer = _prepare(arguments)
    finished = FinishedOutputs(Path(arguments.output), vars(arguments))
    for path, reason in passed_over:
        print(f"{path}: passed over ({reason})")
    failures = skipped = 0
    for source, target in pairs:
        try:
            if not arguments.force and finished.is_finished(source, target):
                skipped += 1
                continue
            with finished.recording(source, target):
                print(f"{target}: {restorer.restore(source, target, force=arguments.force)}")
        except PER_FILE_ERRORS as error:
            report_not_restored(error, source)
            failures += 1
    if skipped:
        print(f"{skipped} of {len(pairs)} images were already done; --force restores them again")
    if failures and len(pairs) > 1:
        print(f"deepadmm: {failures} of {len(pairs)} images were not restored", file=sys.stderr)
    return 1 if failures else 0
