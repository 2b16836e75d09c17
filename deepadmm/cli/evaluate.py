"""The arguments and messages of ``deepadmm evaluate``."""

from argparse import Action, ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepadmm.cli import evaluate_codes, evaluate_scans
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
    from deepadmm.data.pairs import Pair
    from deepadmm.jobs.evaluate.run_data import TestSet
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
        help="a folder of clean images, photographs (scikit-image's held-out ones), or synthetic; "
        "for mri, also k-space files; for a dense coder, an array file or a folder of shards; "
        "for a classifier, a folder with a subfolder for each class; for a run, also an array "
        "file, or the class path of a Dataset, data module or Source "
        "(default: the run's validation data)",
    )
    parser.add_argument("--key", help="the signals' name in a file of several arrays")
    parser.add_argument("--codes", help="an array file with the true codes, if the run needs them")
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
        "pairs",
        "Files of --data that end in _real and _mean, or _noisy and _clean or _gt, are pairs. "
        "Their noise is estimated, unless --sigma is given.",
    )
    pairs.add_argument("--noisy", type=Path, help="a folder or array with noisy versions of --data")
    pairs.add_argument("--targets", type=Path, help="a folder or array with the targets of --data")
    pairs.add_argument("--targets-key", help="the targets' name, in --targets or else in --data")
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
    classes.add_argument("--labels", type=Path, help="each sample's class, or each row's label")
    classes.add_argument("--labels-key", help="the labels' name, in --labels or else in --data")
    evaluate_scans.add_arguments(parser)
    evaluate_codes.add_arguments(parser)
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    add_output(parser, "a CSV file for the scores, one row for each sample", required=False)
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FIGURE",
        help="draw the error after each iteration, as .png, .svg or .pdf, and print it",
    )
    add_device(parser)
    add_import(parser)


def run(arguments: Namespace) -> int:
    from deepadmm.io.tables.frames import write_table
    from deepadmm.jobs.evaluate.conditions import in_words
    from deepadmm.jobs.evaluate.scores import Evaluation

    options = {name: getattr(arguments, name) for name in ("seed", "device", "force", "modules")}
    options["plot"] = arguments.plot
    evaluation = Evaluation(arguments.model, arguments.output, report_error, **options)
    scans = evaluate_scans.files_to_score(evaluation, arguments)
    if evaluate_codes.is_wanted(evaluation, arguments):
        return evaluate_codes.run(evaluation, arguments)
    if scans:
        result = evaluate_scans.run(evaluation, arguments, scans)
    else:
        result = _evaluate(evaluation, arguments)
    if result.table.empty:
        return 1
    print(result.summary)
    if result.conditions is not None:
        print(f"Conditions: {in_words(result.conditions)}")
    if arguments.output is not None:
        write_table(arguments.output, result.table)
    if arguments.plot is not None:
        _plot_iterations(evaluation.curve.table(), arguments.plot)
    return 1 if evaluation.has_failures else 0


def _plot_iterations(table: Any, path: Path) -> None:
    from deepadmm.reports.figures import save_figure
    from deepadmm.reports.iterations import error_figure

    save_figure(path, error_figure(table))
    shown = [name for name in table if not name.startswith("input_")]
    print(table[shown].to_string(index=False, float_format="{:.4g}".format))


def _evaluate(evaluation: "Evaluation", arguments: Namespace) -> "Scores":
    """Choose the kind of evaluation from the model and the flags, and run it."""
    from deepadmm.jobs.evaluate.scores import AUTOMATIC

    given, data = arguments.given, arguments.data
    if not evaluation.classifies and (arguments.labels or arguments.labels_key):
        raise ValueError("--labels and --labels-key apply only to a classifier, or with --page")
    test, pairs = _test_set(arguments, classifies=evaluation.classifies)
    is_simulated = arguments.blur or arguments.border or arguments.mask or arguments.scale
    if test is None or (
        not (is_simulated and Path(data).is_dir())
        and evaluation.follows_run(test, given, is_paired=bool(pairs))
    ):
        for name in ("blur", "border", "mask", "scale", "grey", "rgb"):
            if getattr(arguments, name):
                raise ValueError(f"--{name} does not apply: this data is read as the run's was")
        if "density" in given:
            raise ValueError("--density goes with --data synthetic")
        return evaluation.as_run(test, given)
    if evaluation.classifies:
        keys = {"key": arguments.key, "labels_key": arguments.labels_key}
        return evaluation.classes(Path(data), arguments.labels, given, **keys)
    if arguments.key or arguments.targets_key or arguments.codes:
        raise ValueError("--key, --targets-key and --codes go with an array file in --data")
    simulated = {name: getattr(arguments, name) for name in ("blur", "border", "mask", "scale")}
    if evaluation.simulates(flags := simulated | {"keep": given.get("keep")}):
        if arguments.noisy or arguments.targets:
            flag = "--noisy" if arguments.noisy else "--targets"
            raise ValueError(f"{flag} does not apply to this model, whose data is simulated")
        warn_about_sigma_units(given.get("sigma"))
        return evaluation.simulated(data, flags, given.get("sigma", 0.0), grey=arguments.grey)
    if any(value is not None for value in simulated.values()):
        raise ValueError("--blur, --border, --mask and --scale need a model such as reconstruct")
    if pairs:
        if arguments.grey or "keep" in given:
            raise ValueError("--grey and --keep do not apply to pairs of noisy and clean files")
        return evaluation.pairs(pairs, from_255ths(given.get("sigma")))
    if arguments.model == AUTOMATIC:
        raise ValueError("auto scores pairs of noisy and clean files: give --noisy, or a model")
    if data == "synthetic":
        return evaluation.recovery(arguments.samples, given)
    warn_about_sigma_units(arguments.sigma)
    return evaluation.images(data, given, rgb=arguments.rgb, grey=arguments.grey)


def _test_set(arguments: Namespace, *, classifies: bool) -> tuple["TestSet | None", list["Pair"]]:
    """Return the test set that the flags name, and its pairs if they are image files."""
    from deepadmm.data.pairs import pairs_in
    from deepadmm.jobs.evaluate.run_data import TestSet, class_or_path

    data, noisy = arguments.data, arguments.noisy
    keys = {name: getattr(arguments, name) for name in TestSet._fields[1:]}
    keys = {name: str(value) for name, value in keys.items() if value is not None}
    if data is None:
        if flag := "noisy" if noisy else next(iter(keys), None):
            raise ValueError(f"--{flag.replace('_', '-')} goes with --data")
        return None, []
    if noisy and keys.keys() & {"targets", "targets_key"}:
        raise ValueError("give --noisy with the targets as --data, or --targets, but not both")
    if classifies and (noisy or keys.keys() & {"targets", "targets_key", "codes"}):
        raise ValueError("--noisy, --targets and --codes do not apply to a classifier")
    if noisy:
        test = TestSet(str(noisy), **keys | {"targets": data, "targets_key": arguments.key})
        return test, [] if Path(data).is_file() else pairs_in(Path(data), noisy)
    test = TestSet(class_or_path(data), **keys)
    if classifies or not isinstance(test.source, str) or Path(data).is_file():
        return test, []
    if arguments.targets:
        return test, pairs_in(arguments.targets, Path(data), keys=("--targets", "--data"))
    return test, pairs_in(Path(data), None)
