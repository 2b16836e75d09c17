"""``deepadmm evaluate``."""

from argparse import ArgumentParser, Namespace
from typing import Any

from deepadmm.cli.messages import report_error
from deepadmm.cli.options import (
    MODEL_HELP,
    add_device,
    add_import,
    add_output,
    non_negative,
    usable_device,
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=MODEL_HELP)
    parser.add_argument(
        "--data",
        required=True,
        help="a folder of clean images, photographs (scikit-image's held-out ones), or synthetic",
    )
    images = parser.add_argument_group("images")
    images.add_argument("--sigma", type=non_negative, default=25.0, help="in 255ths (default: 25)")
    images.add_argument("--quality", type=int, default=10, help="for a JPEG model (default: 10)")
    images.add_argument("--keep", type=float, default=0.5, help="for an inpainter (default: 0.5)")
    images.add_argument("--rgb", action="store_true", help="do not convert the images to grey")
    synthetic = parser.add_argument_group("synthetic sparse signals")
    synthetic.add_argument("--density", type=float, default=0.1, help="(default: 0.1)")
    synthetic.add_argument("--snr", type=float, help="in dB (default: no noise)")
    synthetic.add_argument("--samples", type=int, default=10_000, help="(default: 10000)")
    parser.add_argument("--seed", type=int, default=0, help="of the noise and the signals")
    add_output(parser, "a CSV file for the figures, one row for each image", required=False)
    add_device(parser)
    add_import(parser)


def run(arguments: Namespace) -> int:
    import pandas as pd

    from deepadmm.io.atomic import check_output
    from deepadmm.io.images.quantisation import standard_table
    from deepadmm.io.models.saved import load
    from deepadmm.io.tables.frames import write_table
    from deepadmm.jobs.evaluate import recovery_error
    from deepadmm.solver.checks import positive_integer

    if arguments.output:
        check_output(arguments.output, inputs=[arguments.model], force=arguments.force)
        if arguments.output.suffix.lower() not in (".csv", ".tsv"):
            raise ValueError(f"{arguments.output}: the figures are written as CSV")
    if arguments.seed < 0:
        raise ValueError("--seed must be zero or positive")
    standard_table(arguments.quality)
    model, failures = load(arguments.model).to(usable_device(arguments.device)), 0
    if arguments.data == "synthetic":
        samples = positive_integer("--samples", arguments.samples)
        error = recovery_error(
            model,
            density=arguments.density,
            snr=arguments.snr,
            samples=samples,
            seed=arguments.seed,
        )
        table = pd.DataFrame({"nmse_db": [error]})
        print(f"{samples} samples: NMSE {error:.1f} dB")
    else:
        rows, failures = _score_images(model, arguments)
        if not rows:
            return 1
        table = pd.DataFrame(rows)
        mean = table.mean(numeric_only=True)
        print(
            f"{len(table)} images: PSNR {mean['psnr']:.2f} dB (input {mean['input_psnr']:.2f}), "
            f"SSIM {mean['ssim']:.4f}"
        )
    if arguments.output:
        write_table(arguments.output, table)
    return 1 if failures else 0


def _score_images(model: Any, arguments: Namespace) -> tuple[list[dict[str, Any]], int]:
    from tqdm import tqdm

    from deepadmm.data.degradations import DegradationConfig
    from deepadmm.jobs import evaluate

    config = DegradationConfig(
        sigma=arguments.sigma, keep=arguments.keep, quality=arguments.quality
    )
    paths, rows = evaluate.images_in(arguments.data), []
    for index, path in enumerate(tqdm(paths, unit="image", leave=False, disable=None)):
        try:
            clean = evaluate.read_clean(path, arguments.rgb)
        except (ValueError, OSError) as error:
            report_error(error)
            continue
        random = evaluate.generator(arguments.seed, index)
        given, restored = evaluate.degrade_and_restore(model, clean, config, random)
        rows.append({"image": path.name, **evaluate.image_scores(clean, given, restored)})
    return rows, len(paths) - len(rows)
