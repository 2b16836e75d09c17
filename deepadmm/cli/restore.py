"""``deepadmm restore``."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from deepadmm.cli.hardware import hardware_failure
from deepadmm.cli.messages import is_mendable, report_error
from deepadmm.cli.options import (
    MODEL_HELP,
    add_device,
    add_import,
    add_output,
    from_255ths,
    non_negative,
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="images or folders")
    add_output(parser, "an image file, or a folder", kind=str)  # a Path would drop a final slash
    parser.add_argument(
        "--model",
        help=f"{MODEL_HELP} (default: denoise with --sigma, else the one for what is found)",
    )
    parser.add_argument(
        "--sigma", type=non_negative, help="the noise level, in 255ths (default: estimated)"
    )
    parser.add_argument(
        "--strength",
        type=non_negative,
        default=1.0,
        help="under 1 keeps more of the original, and over 1 smooths more (default: 1)",
    )
    parser.add_argument("--mask", type=Path, help="an image that is white at the known pixels")
    add_device(parser)
    add_import(parser)


def run(arguments: Namespace) -> int:
    from deepadmm.jobs.destinations import plan_outputs
    from deepadmm.jobs.restore import Restorer

    pairs, passed_over = plan_outputs(arguments.inputs, arguments.output)
    restorer = Restorer(
        arguments.model,
        sigma=from_255ths(arguments.sigma),
        strength=arguments.strength,
        mask=arguments.mask,
        device=arguments.device,
    )
    for path, reason in passed_over:
        print(f"{path}: passed over ({reason})")
    failures = 0
    for source, target in pairs:
        try:
            print(f"{target}: {restorer.restore(source, target, force=arguments.force)}")
        except Exception as error:
            if not is_mendable(error):
                raise
            report_error(error, "restore")
            if hardware_failure(error, "restore"):  # every other message names the file
                print(f"deepadmm: {source} was not restored", file=sys.stderr)
            failures += 1
    if failures and len(pairs) > 1:
        print(f"deepadmm: {failures} of {len(pairs)} images were not restored", file=sys.stderr)
    return 1 if failures else 0
