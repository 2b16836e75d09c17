"""The arguments and messages of ``deepadmm learn``."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepadmm.cli.options import add_device, add_output, count, positive
from deepadmm.cli.recording_options import add_recordings, names_recordings

if TYPE_CHECKING:
    from deepadmm.jobs.learn_signals import Signals

# A resumed run must not change these flags. The limits and the device may change.
_FIXED_FLAGS = (
    "--atoms",
    "--threshold",
    "--nonzeros",
    "--mean-nonzeros",
    "--centre",
    "--nested",
    "--max-coherence",
    "--kernel",
    "--stride",
    "--positive-code",
    "--positive-dict",
    "--key",
    "--grey",
    "--high-pass",
    "--cutoff",
    "--rate",
    "--axes",
    "--channels",
    "--seed",
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "signals",
        type=Path,
        metavar="SIGNALS",
        help="an array file with the samples first, an image, a recording, or a folder of them",
    )
    add_output(parser, "the model, a .safetensors file")
    parser.add_argument(
        "--figure", type=Path, help="the figure of the atoms (default: OUTPUT with .png)"
    )
    parser.add_argument(
        "--resume", action="store_true", help="continue an unfinished run from OUTPUT.resume"
    )
    layers = parser.add_argument_group("layers", "For several layers, list a value for each.")
    layers.add_argument(
        "--atoms", type=count, nargs="+", required=True, metavar="N", help="atom count"
    )
    layers.add_argument(
        "--threshold",
        type=positive,
        nargs="+",
        metavar="B",
        help="the threshold b, in the signals' units (default: estimated from the data)",
    )
    layers.add_argument(
        "--kernel",
        type=count,
        nargs="+",
        action="append",
        default=[],
        metavar="TAPS",
        help="the filter size, such as 8 8; repeat it for each layer (layers without it are dense)",
    )
    layers.add_argument("--stride", type=count, nargs="+", default=[1], help="(default: 1)")
    layers.add_argument("--positive-code", action="store_true", help="keep codes non-negative")
    layers.add_argument("--positive-dict", action="store_true", help="keep atoms non-negative")
    layers.add_argument(
        "--init", type=Path, metavar="FILE", help="start from this model, or array of atoms"
    )
    count_group = parser.add_argument_group(
        "a number of nonzeros", "For one dense layer, such as on embeddings or activations."
    )
    count_group.add_argument("--nonzeros", type=count, metavar="K", help="the most in a code")
    count_group.add_argument(
        "--mean-nonzeros",
        type=positive,
        metavar="K",
        help="the mean in a code, kept by a learned threshold (--nonzeros then defaults to 2K)",
    )
    count_group.add_argument("--centre", action="store_true", help="learn a mean too")
    count_group.add_argument(
        "--nested", action="store_true", help="learn general features first, in growing groups"
    )
    count_group.add_argument(
        "--max-coherence", type=positive, metavar="COSINE", help="push more similar atoms apart"
    )
    data = parser.add_argument_group("signals")
    data.add_argument("--key", help="the array to read, if a file holds several")
    data.add_argument("--mask", type=Path, help="an array that is 0 at missing entries")
    data.add_argument("--grey", action="store_true", help="convert images to greyscale")
    data.add_argument(
        "--high-pass",
        action="store_true",
        help="subtract a photograph's local mean, or a recording's drifting baseline",
    )
    add_recordings(parser).add_argument(
        "--cutoff",
        type=positive,
        metavar="HZ",
        help="the cutoff of --high-pass, which it implies (default: one cycle in a kernel)",
    )
    parser.add_argument("--max-time", type=positive, metavar="SECONDS", help="(default: no limit)")
    parser.add_argument("--max-iterations", type=count, default=2000, help="(default: 2000 rounds)")
    parser.add_argument("--seed", type=int, default=0, help="(default: 0)")
    add_device(parser)


def run(arguments: Namespace) -> int:
    depth, kernels = len(arguments.atoms), arguments.kernel
    if len(kernels) > depth:
        raise ValueError(
            f"--kernel is given {len(kernels)} times, but --atoms lists {depth} layers"
        )
    thresholds, strides = (_per_layer(arguments, name, depth) for name in ("threshold", "stride"))
    counts_nonzeros = bool(arguments.nonzeros or arguments.mean_nonzeros)
    if counts_nonzeros and (kernels or depth > 1 or arguments.mask):
        raise ValueError("a number of nonzeros needs one dense layer, with no --kernel or --mask")
    if (arguments.nonzeros or 0) > arguments.atoms[0]:
        raise ValueError(f"--nonzeros is {arguments.nonzeros}, but --atoms is {arguments.atoms[0]}")
    settings = {flag: getattr(arguments, flag[2:].replace("-", "_")) for flag in _FIXED_FLAGS}
    for flag in "--centre", "--nested", "--max-coherence":
        if settings[flag] and not counts_nonzeros:
            raise ValueError(f"{flag} needs --nonzeros or --mean-nonzeros")

    from deepadmm.estimators import DictionaryLearning
    from deepadmm.jobs.learn import LearnJob

    are_recordings = _are_recordings(arguments)
    signals = _recordings(arguments) if are_recordings else _arrays(arguments, counts_nonzeros)
    estimator = DictionaryLearning(
        arguments.atoms,
        alpha=thresholds,
        n_nonzero_coefs=arguments.nonzeros,
        mean_nonzero_coefs=arguments.mean_nonzeros,
        centre=arguments.centre,
        nested=arguments.nested,
        max_coherence=arguments.max_coherence,
        kernel_size=[*kernels, *[None] * (depth - len(kernels))],
        stride=strides,
        positive_code=arguments.positive_code,
        positive_dict=arguments.positive_dict,
        max_iter=arguments.max_iterations,
        max_time=arguments.max_time,
        random_state=arguments.seed,
        device=arguments.device,
    )
    figure = arguments.figure or arguments.output.with_suffix(".png")
    job = LearnJob(arguments.output, figure, force=arguments.force, resume=arguments.resume)
    stop_signal = job.run(signals, estimator, settings, arguments.init)
    for line in signals.summary(estimator):
        print(f"{arguments.output}: {line}")
    ending = "converged" if estimator.converged_ else "stopped"
    print(f"{figure}: the atoms; learning {ending} after {estimator.n_iter_} rounds")
    if not estimator.converged_:
        is_used_up = estimator.n_iter_ >= arguments.max_iterations
        more = " and a higher --max-iterations" if is_used_up else ""
        print(f"{job.resume_file}: to continue, repeat the command with --resume{more}")
    return 0 if stop_signal is None else 128 + stop_signal


def _are_recordings(arguments: Namespace) -> bool:
    """An array is a recording only if a flag says so, since its first axis is otherwise samples."""
    from deepadmm.io.recordings.formats import holds_recordings

    source, is_in_time = arguments.signals, [len(each) for each in arguments.kernel[:1]] == [1]
    if names_recordings(arguments) or arguments.cutoff:
        return True
    if source.is_dir():
        return is_in_time and (arguments.high_pass or holds_recordings(source))
    is_table = source.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx")
    return holds_recordings(source) or (is_in_time and (arguments.high_pass or is_table))


def _recordings(arguments: Namespace) -> "Signals":
    from deepadmm.io.recordings.sources import ReadOptions, Recordings
    from deepadmm.jobs.recordings.learning import RecordingSignals

    if len(arguments.atoms) > 1 or [len(each) for each in arguments.kernel] != [1]:
        raise ValueError(
            "recordings need one layer, and --kernel with the length of a waveform in samples"
        )
    given = {"stride": arguments.stride != [1], "mask": arguments.mask, "grey": arguments.grey}
    if flag := next(filter(given.get, given), None):
        raise ValueError(f"--{flag} does not apply to a recording")
    reading = ReadOptions(arguments.rate, arguments.axes, arguments.key)
    return RecordingSignals(
        Recordings([arguments.signals, *arguments.more], reading),
        (arguments.atoms[0], arguments.kernel[0][0]),
        channels=arguments.channels,
        high_pass=arguments.high_pass,
        cutoff=arguments.cutoff,
    )


def _arrays(arguments: Namespace, counts_nonzeros: bool) -> "Signals":
    from deepadmm.data.stream import SignalFiles
    from deepadmm.jobs.learn_signals import ArraySignals

    files = SignalFiles(
        arguments.signals,
        len(arguments.kernel[0]) if arguments.kernel else 0,
        key=arguments.key,
        grey=arguments.grey,
        high_pass=arguments.high_pass,
        rows=counts_nonzeros,
    )
    return ArraySignals(files, arguments.mask)


def _per_layer(arguments: Namespace, name: str, depth: int) -> Any:
    values = getattr(arguments, name) or [None]
    if len(values) not in (1, depth):
        raise ValueError(f"--{name} lists {len(values)} layers, but --atoms lists {depth}")
    return values if len(values) > 1 else values[0]
