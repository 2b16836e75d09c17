"""The arguments and messages of ``deepadmm export``."""

from argparse import ArgumentParser, Namespace

from deepadmm.cli.measurement_options import add_measurement, add_weights
from deepadmm.cli.options import MODEL_HELP, add_import, add_output, from_flags


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=MODEL_HELP)
    add_output(parser, "a .pt2 file")
    add_import(parser)
    parser.add_argument(
        "--shape",
        type=int,
        nargs="+",
        metavar="SIZE",
        help="the shape of one sample, such as 3 480 640 (default for images: 256×256)",
    )
    add_weights(parser)
    add_measurement(parser)


def run(arguments: Namespace) -> int:
    from deepadmm.jobs.export import export
    from deepadmm.jobs.measurement_files import MeasurementFiles

    inputs = export(
        arguments.model,
        arguments.output,
        arguments.shape,
        force=arguments.force,
        measured=from_flags(MeasurementFiles, arguments),
        weights=arguments.weights,
    )
    shapes = {name: ", ".join(["batch", *map(str, x.shape[1:])]) for name, x in inputs.items()}
    print(f"{arguments.output} takes", " and ".join(f"{k} ({v})" for k, v in shapes.items()))
    return 0
