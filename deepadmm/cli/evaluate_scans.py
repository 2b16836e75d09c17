"""The flags of ``deepadmm evaluate`` for k-space files."""

import dataclasses
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepadmm.cli.measurement_options import SCAN_FORMAT, add_scan_format
from deepadmm.cli.options import non_negative, positive

if TYPE_CHECKING:
    from deepadmm.jobs.evaluate.scores import Evaluation, Scores

_MASK_FLAGS = "lines", "acceleration", "centre_fraction"
_OTHER_FLAGS = "blur border scale grey rgb noisy targets_key codes labels labels_key"


def add_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "k-space files, as for mri",
        "A fully sampled file gets --mask, or a fastMRI mask. An undersampled file keeps its own, "
        "and --targets may hold its truth. A run's config gives the defaults.",
    )
    group.add_argument(
        "--lines",
        choices=("random", "equispaced", "equispaced_fraction"),
        help="the kind of mask (default: random)",
    )
    group.add_argument("--acceleration", type=positive, help="the mask's acceleration (default: 4)")
    group.add_argument(
        "--centre-fraction",
        "--center-fraction",
        type=non_negative,
        help="the fraction of the lines that are kept at the centre (default: 0.32 / acceleration)",
    )
    add_scan_format(group)


def files_to_score(evaluation: "Evaluation", arguments: Namespace) -> list[Path]:
    """Return the k-space files in ``--data``, or none if another kind of evaluation applies."""
    from deepadmm.data.sources.scans import scan_files
    from deepadmm.imaging import ImageModel
    from deepadmm.io.kspace import KSPACE_SUFFIXES
    from deepadmm.measurements import Fourier

    given, model, paths = _given(arguments, *_MASK_FLAGS, *SCAN_FORMAT), evaluation.model, []
    if arguments.data and isinstance(model, ImageModel) and model.takes(Fourier):
        paths = scan_files(data := Path(arguments.data))
        # Without these flags, a run reads an array file as it read its training images.
        if data.is_file() and data.suffix.lower() in KSPACE_SUFFIXES:
            paths = [data] if given or not evaluation.has_run else paths
    if given and not paths:
        raise ValueError(f"{_flag(given)} needs k-space files in --data, and a model such as mri")
    return paths


def run(evaluation: "Evaluation", arguments: Namespace, paths: list[Path]) -> "Scores":
    from deepadmm.data.degradations.scans import LineMask
    from deepadmm.jobs.evaluate.scans import ScanScorer
    from deepadmm.jobs.restore.kspace import ScanRestorer

    if others := _given(arguments, *_OTHER_FLAGS.split()) | arguments.given:
        raise ValueError(f"{_flag(others)} does not apply to k-space files. See --acceleration")
    changes = _given(arguments, *_MASK_FLAGS)
    if changes and arguments.mask:
        raise ValueError(f"{_flag(changes)} does not go with --mask")
    config, stored_as = evaluation.scan_settings()
    if "acceleration" in changes:  # the run's centre belongs to the run's acceleration
        changes.setdefault("centre_fraction", None)
    masks = LineMask.choices(dataclasses.replace(config, **changes))
    stored_as = _given(arguments, *SCAN_FORMAT, "key") or stored_as
    model, mask, device = evaluation.model, arguments.mask, arguments.device
    restorer = ScanRestorer(model, mask=mask, device=device, **stored_as)
    return evaluation.scans(paths, ScanScorer(restorer, masks, arguments.targets, arguments.seed))


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    values = {name: getattr(arguments, name) for name in names}
    return {
        name: value for name, value in values.items() if value is not None and value is not False
    }


def _flag(given: dict[str, Any]) -> str:
    return f"--{next(iter(given)).replace('_', '-')}"
