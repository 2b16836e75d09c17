"""``deepadmm finetune``."""

import argparse
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from deepadmm.cli import options

if TYPE_CHECKING:
    from deepadmm.training.run import Summary

_EPILOG = """Any other argument sets a config key, as in deepadmm train: for example,
--data.validation=4 or --model.learning_rate=0.001. Add --print_config to see the value of every
key. deepadmm train --resume RUN continues an interrupted run."""


def run(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="deepadmm finetune",
        description="Fine-tune a pretrained model, or one of your own, on your images.",
        epilog=_EPILOG,
        allow_abbrev=False,
    )
    _add_arguments(parser)
    arguments, overrides = parser.parse_known_args(words)
    options.warn_about_sigma_units(max(arguments.sigma or [0]))

    from deepadmm.jobs.finetune.plan import Wishes, plan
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
        print(_outcome(summary, arguments.model, planned.is_image_model))
        print(f"The run is in {folder}")
    return 0


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=options.MODEL_HELP)
    parser.add_argument(
        "--data",
        required=True,
        type=Path,
        help="a folder of clean images, of pairs whose names end in _noisy and _clean, or of "
        "k-space files",
    )
    parser.add_argument("--targets", type=Path, help="a folder with the clean version of --data")
    options.add_output(parser, "the run's folder (default: runs/finetune)", required=False)
    parser.add_argument(
        "--sigma",
        nargs="+",
        type=options.non_negative,
        help="the noise level out of 255, or the lowest and the highest (default: the model's)",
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


def _outcome(summary: "Summary", model: str, is_image_model: bool) -> str:
    """Give the scores before and after, and name the model to use."""
    start, best, name = summary.start or summary.best, summary.best, summary.ranking.column
    title, unit, form = ("PSNR", " dB", ".2f") if name == "val_psnr" else (name, "", ".6g")
    before, after, last = (f"{row[name]:{form}}{unit}" for row in (start, best, summary.metrics))
    scores = f"{title} on the held-out images: {before} before, "
    if not best["step"]:
        return (
            f"{scores}{last} after.\nFine-tuning did not help, so {summary.best_file} holds the "
            f"weights of {model}. More images, more --steps or lower learning rates may help."
        )
    use = "deepadmm restore --model " if is_image_model else ""
    return f"{scores}{after} after {best['step']} steps.\nUse {use}{summary.best_file}"
