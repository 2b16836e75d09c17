"""``deepadmm finetune``."""

import argparse
import math
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from deepadmm.cli import options
from deepadmm.cli.measurement_options import add_scan_format

if TYPE_CHECKING:
    from deepadmm.jobs.finetune.plan import Plan
    from deepadmm.training.run import Summary

_EPILOG = """Any other argument sets a config key, as in deepadmm train: for example,
--data.validation=4 or --model.learning_rate=0.001. Add --print_config to see the value of every
key. deepadmm train --resume RUN continues an interrupted run."""


def run(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="deepadmm finetune",
        description="Fine-tune a pretrained model, or one of your own, on your images or scans.",
        epilog=_EPILOG,
        allow_abbrev=False,
    )
    _add_arguments(parser)
    arguments, overrides = parser.parse_known_args(words)
    options.warn_about_sigma_units(max(arguments.sigma or [0]))

    from deepadmm.jobs.finetune.plan import plan
    from deepadmm.jobs.finetune.wishes import Wishes
    from deepadmm.training.run import train
    from deepadmm.training.run_folder import free_folder, is_leader

    given, first = arguments.output, Path(arguments.model)
    if given and first.exists() and given.resolve() in (first.resolve(), first.resolve().parent):
        raise ValueError(f"{given} holds the model to start from. Choose another folder with -o.")
    planned = plan(options.from_flags(Wishes, arguments), overrides)
    for note in planned.notes if is_leader() and "--print_config" not in overrides else ():
        print(note, flush=True)
    with nullcontext(given) if given else free_folder("finetune") as folder:
        summary = train(planned.words, folder, force=arguments.force, relaunch=False)
    if summary.leader:
        print(_outcome(summary, arguments.model, planned))
        print(f"The run is in {folder}")
    return 0


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=options.MODEL_HELP)
    parser.add_argument(
        "--data",
        required=True,
        type=Path,
        help="a folder of clean images, of pairs whose names end in _noisy and _clean, or of "
        "k-space files; for recorrupt, noisy images, a TIFF stack or an array of frames",
    )
    parser.add_argument("--targets", type=Path, help="a folder with the clean version of --data")
    options.add_output(parser, "the run's folder (default: runs/finetune)", required=False)
    parser.add_argument(
        "--objective",
        choices=("restore", "recorrupt", "split"),
        help="restore needs clean data, recorrupt only noisy frames, and split only undersampled "
        "scans (default: that of the model's run, or restore)",
    )
    parser.add_argument(
        "--sigma",
        nargs="+",
        type=options.non_negative,
        help="the noise level out of 255, or the lowest and the highest (default: the model's); "
        "for recorrupt, the level of the frames' own noise (default: estimated)",
    )
    parser.add_argument(
        "--quality",
        nargs="+",
        type=options.count,
        help="the JPEG quality, or the lowest and the highest (default: the model's)",
    )
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--steps", type=options.count, help="the number of steps (default: 600)")
    length.add_argument("--minutes", type=options.positive, help="train for about this long")
    options.add_import(parser)
    flag = parser.add_argument_group("noisy frames", "With --objective recorrupt.").add_argument
    flag("--noise", choices=("gaussian", "photon"), help="the kind of noise (default: gaussian)")
    flag("--gain", type=options.positive, help="the value of one photon (default: estimated)")
    flag("--offset", type=float, help="the value of no light (default: estimated)")
    add_scan_format(parser.add_argument_group("k-space files"))


def _outcome(summary: "Summary", model: str, planned: "Plan") -> str:
    """Give the scores before and after, and name the model to use."""
    start, best, name = summary.start or summary.best, summary.best, summary.ranking.column
    title, unit, form = ("PSNR", " dB", ".2f") if name == "val_psnr" else (name, "", ".6g")
    if not planned.needs_clean:
        title, form = "The validation loss", ".4g"
    before, after, last = (f"{row[name]:{form}}{unit}" for row in (start, best, summary.metrics))
    scores = (
        f"{title} on the held-out {'images' if planned.needs_clean else 'data'}: {before} before, "
    )
    if not best["step"]:
        return (
            f"{scores}{last} after.\nFine-tuning did not help, so {summary.best_file} holds the "
            f"weights of {model}. More images, more --steps or lower learning rates may help."
        )
    scores += f"{after} after {best['step']} steps."
    if not planned.needs_clean and (gain := _gain(start[name], best[name], summary)) is not None:
        scores += f" That is an estimated gain of {gain:.2f} dB."
    use = f"deepadmm restore{planned.restore_flags} --model " if planned.is_image_model else ""
    return f"{scores}\nUse {use}{summary.best_file}"


def _gain(before: float, after: float, summary: "Summary") -> float | None:
    """Convert two squared errors, or their logarithms, to decibels. An estimate may be negative."""
    if not summary.ranking.is_relative:
        return 10 * (before - after) / math.log(10)
    return 10 * math.log10(before / after) if after > 0 else None
