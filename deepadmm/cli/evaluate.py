"""The arguments and messages of ``deepadmm evaluate``."""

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
    from deepadmm.jobs.evaluate.scores import Evaluation, Scores


class _Recorded(Action):
    """Also record the flag in ``given``, because a run's config overrides a flag's default."""

    def __call__(self, _: Any, namespace: Namespace, value: Any, flag: Any = None) -> None:
        setattr(namespace, self.dest, value)
        namespace.given = {**namespace.given, self.dest: value}


def add_arguments(parser: ArgumentParser) -> None:
    parser.set_defaults(given={})
    parser.add_argument(
        "model", metavar="MODEL", help=f"{MODEL_HELP}; or auto, to score restore on pairs"
    )
    parser.add_argument(
        "--data",
        required=True,
        help="a folder of clean images, photographs (scikit-image's held-out ones), or synthetic; "
        "for a classifier, an array or a folder with a subfolder for each class",
    )
    images = parser.add_argument_group(
        "images",
        "A run is scored under the degradation of its config, except where a flag is given.",
    )
    images.add_argument(
        "--sigma", type=non_negative, default=25.0, action=_Recorded, help="in 255ths (default: 25)"
    )
    images.add_argument(
        "--quality", type=int, default=10, action=_Recorded, help="the JPEG quality (default: 10)"
    )
    images.add_argument(
        "--keep", type=float, default=0.5, action=_Recorded, help="the share kept (default: 0.5)"
    )
    colours = images.add_mutually_exclusive_group()
    colours.add_argument("--grey", action="store_true", help="convert colour images to grey")
    colours.add_argument("--rgb", action="store_true", help="keep the colour (the default)")
    measured = parser.add_argument_group(
        "simulated measurements, as for reconstruct and mri",
        "Give one of these, or --keep to draw random pixels or lines of k-space. "
        "There is no noise without --sigma.",
    )
    measured.add_argument("--blur", help="a kernel as restore takes it, or a folder of them")
    measured.add_argument("--border", choices=["valid", "circular"], help="(default: valid)")
    measured.add_argument("--mask", type=Path, help="a mask; in k-space, frequency zero is first")
    measured.add_argument("--scale", type=int, help="downsample bicubically; score brightness")
    pairs = parser.add_argument_group(
        "real noise",
        "Files of --data that end in _real and _mean, or _noisy and _clean or _gt, are pairs. "
        "Their noise is estimated, unless --sigma is given.",
    )
    pairs.add_argument("--noisy", type=Path, help="a folder with noisy versions of --data")
    synthetic = parser.add_argument_group(
        "synthetic sparse signals",
        "A run gets the density and the noise of its config, except where a flag is given.",
    )
    synthetic.add_argument(
        "--density", type=float, default=0.1, action=_Recorded, help="of the codes (default: 0.1)"
    )
    synthetic.add_argument(
        "--snr", type=float, action=_Recorded, help="in dB, or inf for none (default: no noise)"
    )
    synthetic.add_argument("--samples", type=int, default=10_000, help="how many (default: 10000)")
    classes = parser.add_argument_group(
        "classifiers",
        "The data is clean without --sigma or --keep. An array's sigma is in its own units.",
    )
    classes.add_argument("--labels", type=Path, help="an array file with each sample's class")
    classes.add_argument("--key", help="the signals' name in a file of several arrays")
    classes.add_argument("--labels-key", help="the labels' name, in --labels or else in --data")
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    add_output(parser, "a CSV file for the scores, one row for each sample", required=False)
    add_device(parser)
    add_import(parser)


def run(arguments: Namespace) -> int:
    from deepadmm.io.tables.frames import write_table
    from deepadmm.jobs.evaluate.conditions import in_words
    from deepadmm.jobs.evaluate.scores import Evaluation

    options = {name: getattr(arguments, name) for name in ("seed", "device", "force")}
    evaluation = Evaluation(arguments.model, arguments.output, report_error, **options)
    result = _evaluate(evaluation, arguments)
    if result.table.empty:
        return 1
    print(result.summary)
    if result.conditions is not None:
        print(f"Conditions: {in_words(result.conditions)}")
    if arguments.output is not None:
        write_table(arguments.output, result.table)
    return 1 if evaluation.has_failures else 0


def _evaluate(evaluation: "Evaluation", arguments: Namespace) -> "Scores":
    """Choose the kind of evaluation from the model and the flags, and run it."""
    from deepadmm.data.pairs import pairs_in
    from deepadmm.jobs.evaluate.scores import AUTOMATIC

    given, data = arguments.given, arguments.data
    if evaluation.classifies:
        keys = {"key": arguments.key, "labels_key": arguments.labels_key}
        return evaluation.classes(Path(data), arguments.labels, given, **keys)
    if arguments.labels or arguments.key or arguments.labels_key:
        raise ValueError("--labels, --key and --labels-key apply only to a classifier")
    simulated = {name: getattr(arguments, name) for name in ("blur", "border", "mask", "scale")}
    if evaluation.simulates(flags := simulated | {"keep": given.get("keep")}):
        if arguments.noisy:
            raise ValueError("--noisy does not apply to this model, whose data is simulated")
        warn_about_sigma_units(given.get("sigma"))
        return evaluation.simulated(data, flags, given.get("sigma", 0.0), grey=arguments.grey)
    if any(value is not None for value in simulated.values()):
        raise ValueError("--blur, --border, --mask and --scale need a model such as reconstruct")
    if pairs := pairs_in(Path(data), arguments.noisy):
        if arguments.grey or "keep" in given:
            raise ValueError("--grey and --keep do not apply to pairs of noisy and clean files")
        return evaluation.pairs(pairs, from_255ths(given.get("sigma")))
    if arguments.model == AUTOMATIC:
        raise ValueError("auto scores pairs of noisy and clean files: give --noisy, or a model")
    if data == "synthetic":
        return evaluation.recovery(arguments.samples, given)
    warn_about_sigma_units(arguments.sigma)
    return evaluation.images(data, given, rgb=arguments.rgb, grey=arguments.grey)
