"""The arguments and messages of ``deepadmm encode``."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from deepadmm.cli.measurement_options import add_measurement, add_weights
from deepadmm.cli.options import (
    add_device,
    add_import,
    add_output,
    count,
    from_255ths,
    from_flags,
    non_negative,
    positive,
)
from deepadmm.cli.recording_options import add_recordings, names_recordings

if TYPE_CHECKING:
    from deepadmm.jobs.encode import EncodeOptions, Written

_DEFAULT_TOL = 1e-4
_DICTIONARY_FLAGS = "threshold", "stride", "shrinkage", "smooth"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "signals",
        type=Path,
        metavar="SIGNALS",
        help="a .npy, .npz, .safetensors, .mat or CSV file with the samples first, a folder of "
        "them, one image, or a recording",
    )
    parser.add_argument("--key", help="the array to read, if SIGNALS holds several")
    add_output(
        parser, "the file of codes; use .npz or .mat with several layers, --smooth or a measurement"
    )
    parser.add_argument(
        "--sparse", action="store_true", help="write only the nonzeros, as an .npz that SciPy loads"
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--model", help="a saved network, denoiser or classifier")
    source.add_argument(
        "--dictionary",
        type=Path,
        help="a (signal_size, atoms) or (filters, channels, *kernel) array",
    )
    parser.add_argument("--dictionary-key", help="the array to read, if --dictionary holds several")
    parser.add_argument("--threshold", type=non_negative, help="the threshold b of --dictionary")
    parser.add_argument("--stride", type=int, help="the stride of --dictionary (default: 1)")
    parser.add_argument(
        "--shrinkage",
        help="the penalty of --dictionary: soft, relu, firm, 'ElasticNet(l2=0.5)', "
        "'Group(4, l1=0.01)' or Joint (default: soft)",
    )
    parser.add_argument(
        "--smooth", type=positive, metavar="GAMMA", help="add a smooth part, with --dictionary"
    )
    add_weights(parser)
    parser.add_argument(
        "--sigma",
        type=non_negative,
        help="the noise level for a denoiser, on a scale of 0 to 255 (default: estimated)",
    )
    length = parser.add_mutually_exclusive_group()
    length.add_argument(
        "--iterations", type=int, help="run this many iterations (default: the model's number)"
    )
    length.add_argument(
        "--tol",
        type=non_negative,
        help=f"solve to this tolerance (default with --dictionary: {_DEFAULT_TOL}; "
        "for a recording: 0.003)",
    )
    parser.add_argument(
        "--max-iterations", type=int, default=5000, help="the limit when solving (default: 5000)"
    )
    parser.add_argument(
        "--shape", type=count, nargs="+", metavar="SIZE", help="one signal's shape, with --matrix"
    )
    recordings = add_recordings(parser)
    recordings.add_argument(
        "--events", action="store_true", help="write a table with a row for each event"
    )
    recordings.add_argument(
        "--min-amplitude",
        type=positive,
        metavar="HEIGHT",
        help="the height of the smallest event (default: the model's, for each atom)",
    )
    recordings.add_argument(
        "--figure", type=Path, help="the figure of the events (default: OUTPUT with .events.png)"
    )
    add_measurement(parser)
    add_device(parser)
    add_import(parser)


def run(arguments: Namespace) -> int:
    if arguments.dictionary and arguments.threshold is None:
        raise ValueError("--dictionary needs --threshold")
    for name in ("sigma",) if arguments.dictionary else _DICTIONARY_FLAGS:
        if getattr(arguments, name) is not None:
            raise ValueError(f"--{name} goes with --{'model' if name == 'sigma' else 'dictionary'}")

    if arguments.shrinkage == "firm" and arguments.iterations is None:
        raise ValueError("--shrinkage firm is not convex, so it needs --iterations")
    if arguments.shape and not arguments.matrix:
        raise ValueError("--shape goes with --matrix")
    if (arguments.min_amplitude or arguments.figure) and not arguments.events:
        raise ValueError(f"--{'figure' if arguments.figure else 'min-amplitude'} needs --events")
    if arguments.sparse and arguments.events:
        raise ValueError("--sparse writes codes, so it does not go with --events")

    from deepadmm.io.models.saved import load
    from deepadmm.io.recordings.formats import has_own_format
    from deepadmm.jobs.encode import EncodeOptions, encode
    from deepadmm.jobs.measurement_files import MeasurementFiles
    from deepadmm.recordings.model import WaveformModel

    model = None if arguments.dictionary else load(arguments.model)
    sigma, measured = from_255ths(arguments.sigma), from_flags(MeasurementFiles, arguments)
    options = from_flags(EncodeOptions, arguments, sigma=sigma, measured=measured)
    is_named = arguments.events or names_recordings(arguments) or has_own_format(arguments.signals)
    if is_named or isinstance(model, WaveformModel):
        written = _encode_recordings(arguments, options, model)
    elif arguments.dictionary and arguments.tol is None and arguments.iterations is None:
        written = encode(options._replace(tol=_DEFAULT_TOL), model)
    else:
        written = encode(options, model)
    for name, shape, density in written:
        share = "" if density is None else f", {density:.1%} nonzero"
        print(f"{arguments.output}: {name} {shape}{share}")
    return 0


def _encode_recordings(
    arguments: Namespace, options: "EncodeOptions", model: object
) -> "list[Written]":
    """Return the codes that were written. Events are reported here, and give an empty list."""
    from deepadmm.jobs.recordings.encoding import RecordingJob, RecordingOptions

    job = RecordingJob(model, options, from_flags(RecordingOptions, arguments))
    if not arguments.events:
        return [job.write_codes()]
    figure = arguments.figure or arguments.output.with_suffix(".events.png")
    counts = job.write_events(figure)
    each = ", ".join(f"{n:,} of atom {atom}" for atom, n in enumerate(counts))
    print(f"{arguments.output}: {counts.sum():,} events ({each})")
    print(f"{figure}: the atoms, and a stretch of the recording")
    return []
