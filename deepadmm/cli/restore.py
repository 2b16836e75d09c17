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
)

if TYPE_CHECKING:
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
    known = parser.add_argument_group("known degradation", "These select the model reconstruct.")
    known.add_argument(
        "--mask",
        type=Path,
        help="an image that is white at the known pixels, or an array that is true there",
    )
    known.add_argument(
        "--blur", metavar="KERNEL", help="an array, an image, or a Gaussian's width in pixels"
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


def _prepare(arguments: Namespace) -> tuple["OutputPlan", "ImageRestorer | ScanRestorer"]:
    from deepadmm.imaging import ImageModel
    from deepadmm.io.kspace import KSPACE_SUFFIXES
    from deepadmm.io.models.saved import load
    from deepadmm.jobs.restore.images import ImageRestorer
    from deepadmm.jobs.restore.kspace import ScanRestorer
    from deepadmm.jobs.restore.outputs import plan_outputs, plan_scans
    from deepadmm.measurements import Fourier

    shared = {
        "sigma": from_255ths(arguments.sigma),
        "mask": arguments.mask,
        "device": arguments.device,
    }
    model = arguments.model and load(arguments.model)
    if isinstance(model, ImageModel) and model.takes(Fourier):
        if arguments.blur or arguments.scale is not None or arguments.strength != 1:
            raise ValueError("--blur, --scale and --strength do not apply to k-space")
        own = {name: getattr(arguments, name) for name in (*SCAN_FORMAT, "coils", "key")}
        plan = plan_scans(arguments.inputs, arguments.output, arguments.format)
        return plan, ScanRestorer(model, **shared, **own)
    if arguments.coil_images or arguments.format is not None:
        raise ValueError("--coil-images and --format apply to k-space: add --model mri")
    if arguments.centred or arguments.coils or arguments.key or arguments.axes is not None:
        raise ValueError("--axes, --centred, --coils and --key apply to k-space: add --model mri")
    if all(path.suffix.lower() in KSPACE_SUFFIXES and path.is_file() for path in arguments.inputs):
        raise ValueError(
            f"{arguments.inputs[0]} is not an image file. For k-space, add --model mri"
        )
    plan = plan_outputs(arguments.inputs, arguments.output)
    own = {name: getattr(arguments, name) for name in ("strength", "blur", "scale")}
    return plan, ImageRestorer(arguments.model, **shared, **own)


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
