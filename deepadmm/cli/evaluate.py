"""``deepadmm evaluate``."""

from argparse import Action, ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepadmm.cli.messages import report_error
from deepadmm.cli.options import (
    MODEL_HELP,
    add_device,
    add_import,
    add_output,
    from_255ths,
    non_negative,
    warn_about_sigma_units,
)

if TYPE_CHECKING:
    import pandas as pd

    from deepadmm.jobs.evaluate.scores import Evaluation

_SIMULATED = ("blur", "border", "mask", "scale")


class _Noted(Action):
    """Also records the flag in ``given``, since a run's config comes before a flag's default."""

    def __call__(self, _: Any, namespace: Namespace, value: Any, flag: Any = None) -> None:
        setattr(namespace, self.dest, value)
        namespace.given = {**namespace.given, self.dest: value}


def add_arguments(parser: ArgumentParser) -> None:
    parser.set_defaults(given={})
    parser.add_argument(
        "model", metavar="MODEL", help=f"{MODEL_HELP}; for pairs, auto is what restore picks"
    )
    parser.add_argument(
        "--data",
        required=True,
        help="a folder of clean images, photographs (scikit-image's held-out ones), or synthetic; "
        "for a classifier, a folder for each class, or an array",
    )
    images = parser.add_argument_group(
        "images",
        "A run is scored under the degradation of its config, except where a flag is given.",
    )
    images.add_argument(
        "--sigma", type=non_negative, default=25.0, action=_Noted, help="in 255ths (default: 25)"
    )
    images.add_argument(
        "--quality", type=int, default=10, action=_Noted, help="for a JPEG model (default: 10)"
    )
    images.add_argument(
        "--keep", type=float, default=0.5, action=_Noted, help="for an inpainter (default: 0.5)"
    )
    colours = images.add_mutually_exclusive_group()
    colours.add_argument("--grey", action="store_true", help="convert colour images to grey")
    colours.add_argument("--rgb", action="store_true", help="do not, which is the default")
    measured = parser.add_argument_group(
        "reconstruct and mri",
        "Give one of these or --keep, which draws pixels or lines of k-space. "
        "There is no noise without --sigma.",
    )
    measured.add_argument("--blur", help="a kernel as restore takes it, or a folder of them")
    measured.add_argument("--border", choices=["valid", "circular"], help="(default: valid)")
    measured.add_argument("--mask", type=Path, help="for mri, with frequency zero first")
    measured.add_argument("--scale", type=int, help="of a bicubic reduction; scores brightness")
    pairs = parser.add_argument_group(
        "real noise",
        "Files of --data that end in _real and _mean, or _noisy and _clean or _gt, are pairs. "
        "Their noise is estimated, unless --sigma is given.",
    )
    pairs.add_argument("--noisy", type=Path, help="a folder with a noisy twin of each in --data")
    synthetic = parser.add_argument_group(
        "synthetic sparse signals",
        "A run gets the density and the noise of its config, except where a flag is given.",
    )
    synthetic.add_argument(
        "--density", type=float, default=0.1, action=_Noted, help="(default: 0.1)"
    )
    synthetic.add_argument(
        "--snr", type=float, action=_Noted, help="in dB, or inf for none (default: no noise)"
    )
    synthetic.add_argument("--samples", type=int, default=10_000, help="(default: 10000)")
    classes = parser.add_argument_group(
        "classifiers",
        "The data is clean without --sigma or --keep. An array's sigma is in its own units.",
    )
    classes.add_argument("--labels", type=Path, help="an array file with each sample's class")
    classes.add_argument("--key", help="the signals' name in a file of several arrays")
    classes.add_argument("--labels-key", help="the labels' name, in --labels or else in --data")
    parser.add_argument("--seed", type=int, default=0, help="of the noise and the signals")
    add_output(parser, "a CSV file for the scores, one row for each sample", required=False)
    add_device(parser)
    add_import(parser)


def run(arguments: Namespace) -> int:
    from deepadmm.data.pairs import pairs_in
    from deepadmm.imaging import MriReconstructor, Reconstructor
    from deepadmm.jobs.evaluate.scores import AUTOMATIC, Evaluation

    evaluation = Evaluation(
        arguments.model,
        arguments.output,
        seed=arguments.seed,
        device=arguments.device,
        force=arguments.force,
    )
    if evaluation.classifies:
        return _accuracy(evaluation, arguments)
    if arguments.labels or arguments.key or arguments.labels_key:
        raise ValueError("--labels, --key and --labels-key apply only to a classifier")
    if isinstance(evaluation.model, (Reconstructor, MriReconstructor)):
        return _simulated(evaluation, arguments)
    if any(getattr(arguments, name) is not None for name in _SIMULATED):
        raise ValueError("--blur, --border, --mask and --scale apply to reconstruct and mri")
    pairs, failures = pairs_in(Path(arguments.data), arguments.noisy), 0
    if arguments.model == AUTOMATIC and not pairs:
        raise ValueError("auto scores pairs of noisy and clean files: give --noisy, or a model")
    if pairs:
        if arguments.grey or "keep" in arguments.given:
            raise ValueError(
                "--grey and --keep do not apply to pairs, which are scored as they are"
            )
        scores = evaluation.pairs(pairs, from_255ths(arguments.given.get("sigma")), report_error)
        failures = len(pairs) - len(scores)
        if scores.empty:
            return 1
        _print_means(scores, "pairs")
    elif arguments.data == "synthetic":
        scores = evaluation.recovery(arguments.samples, arguments.given)
        print(f"{arguments.samples} samples: NMSE {scores['nmse_db'].item():.1f} dB")
        _print_conditions(evaluation.conditions)
    else:
        warn_about_sigma_units(arguments.sigma)
        scores, failures = evaluation.images(
            arguments.data,
            flags=arguments.given,
            rgb=arguments.rgb,
            grey=arguments.grey,
            on_error=report_error,
        )
        if scores.empty:
            return 1
        _print_means(scores, "images")
        _print_conditions(evaluation.conditions)
    evaluation.write(scores)
    return 1 if failures else 0


def _simulated(evaluation: "Evaluation", arguments: Namespace) -> int:
    from deepadmm.jobs.evaluate.simulation import Simulation

    if arguments.noisy:
        raise ValueError("--noisy does not apply to this model, whose data is simulated")
    simulations = Simulation.all_of(
        evaluation.model,
        keep=arguments.given.get("keep"),
        sigma=from_255ths(arguments.given.get("sigma")) or 0.0,
        **{name: getattr(arguments, name) for name in _SIMULATED},
    )
    scores, failures = evaluation.simulated(
        arguments.data, simulations, grey=arguments.grey, on_error=report_error
    )
    if not scores.empty:
        _print_means(scores, "images" if len(simulations) == 1 else "pairs of image and kernel")
        flags = {name: getattr(arguments, name) for name in _SIMULATED}
        _print_conditions(flags | {key: arguments.given.get(key) for key in ("keep", "sigma")})
        evaluation.write(scores)
    return 1 if failures else 0


def _print_means(scores: "pd.DataFrame", what: str) -> None:
    mean = scores.mean(numeric_only=True)
    print(
        f"{len(scores)} {what}: PSNR {mean['psnr']:.2f} dB (input {mean['input_psnr']:.2f}), "
        f"SSIM {mean['ssim']:.4f}"
    )


def _print_conditions(settings: dict[str, Any]) -> None:
    from deepadmm.jobs.evaluate.conditions import in_words

    print(f"Conditions: {in_words(settings)}")


def _accuracy(evaluation: "Evaluation", arguments: Namespace) -> int:
    errors: list[Exception] = []
    answers = evaluation.classes(
        Path(arguments.data),
        arguments.labels,
        key=arguments.key,
        labels_key=arguments.labels_key,
        sigma=arguments.given.get("sigma", 0.0),
        keep=arguments.given.get("keep"),
        on_error=errors.append,
    )
    for error in errors:
        report_error(error)
    if answers.empty:
        return 1
    correct = answers["correct"]
    print(f"{len(correct)} samples: accuracy {correct.mean():.2%} ({(~correct).sum()} wrong)")
    _print_conditions(evaluation.conditions)
    evaluation.write(answers)
    return 1 if errors else 0
