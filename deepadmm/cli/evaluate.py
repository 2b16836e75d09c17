"""``deepadmm evaluate``."""

from argparse import ArgumentParser, Namespace

from deepadmm.cli.messages import report_error
from deepadmm.cli.options import MODEL_HELP, add_device, add_import, add_output, non_negative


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
    add_output(parser, "a CSV file for the scores, one row for each image", required=False)
    add_device(parser)
    add_import(parser)


def run(arguments: Namespace) -> int:
    from deepadmm.jobs.evaluate import Evaluation

    evaluation = Evaluation(
        arguments.model,
        arguments.output,
        seed=arguments.seed,
        device=arguments.device,
        force=arguments.force,
    )
    failures = 0
    if arguments.data == "synthetic":
        scores = evaluation.recovery(arguments.samples, arguments.density, arguments.snr)
        print(f"{arguments.samples} samples: NMSE {scores['nmse_db'].item():.1f} dB")
    else:
        scores, failures = evaluation.images(
            arguments.data,
            sigma=arguments.sigma,
            quality=arguments.quality,
            keep=arguments.keep,
            rgb=arguments.rgb,
            on_error=report_error,
        )
        if scores.empty:
            return 1
        mean = scores.mean(numeric_only=True)
        print(
            f"{len(scores)} images: PSNR {mean['psnr']:.2f} dB (input {mean['input_psnr']:.2f}), "
            f"SSIM {mean['ssim']:.4f}"
        )
    evaluation.write(scores)
    return 1 if failures else 0
