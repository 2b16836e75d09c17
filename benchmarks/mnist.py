"""Compare the network of the config ``mnist`` with a feed-forward network of the same shape.

    python -m benchmarks.mnist FOLDER [--tasks clean few] [--seeds 0 1 2] [--key=value]
    python -m benchmarks.mnist FOLDER --models DIR --test   # DIR caches the trained weights
    python -m benchmarks.mnist FOLDER --steps       # the time of a training step
    python -m benchmarks.mnist FOLDER --write mnist.npz     # the file that the config reads

FOLDER holds MNIST's four idx files, gzipped or not. Both networks have the same head, loss,
optimiser, batches and steps. They are scored on held-out training digits. Choose settings by those
scores, and add --test only for final results. Any other argument overrides the config.
"""

import argparse
import gzip
import hashlib
import statistics
import time
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import nn

from benchmarks.measure import header, row
from deepadmm.data.degradations import DegradationConfig
from deepadmm.jobs.evaluate.classification import answers
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from deepadmm.training.run_folder import ExactResume

SIGMA, KEEP, FEW = 0.5, 0.5, 1000
DIGITS = {
    "clean": DegradationConfig(),
    "noisy": DegradationConfig(sigma=SIGMA),
    "half missing": DegradationConfig("mask", keep=KEEP),
}
_SHORT = [
    "--trainer.max_steps=400",
    "--model.network.learn=[dictionary, threshold, rho, relaxation, mu]",
    "--model.network.untied=[threshold]",
    "--model.network.iterations=3",
]
# What each task changes in the config, and the digits that it is scored on.
TASKS = {
    "clean": ([], list(DIGITS)),
    "noise": ([*_SHORT, f"--data.degradation={{sigma: {SIGMA}}}"], ["noisy"]),
    # The filled-in pixels take four iterations to reach the third layer.
    "missing": (
        [
            *_SHORT,
            f"--data.degradation={{measurement: mask, keep: {KEEP}}}",
            "--model.network.iterations=4",
        ],
        ["half missing"],
    ),
    "few": ([*_SHORT, f"--data.validation={60_000 - FEW}", "--trainer.max_steps=160"], ["clean"]),
}
NETWORKS = ("feed-forward", "admm")
_VALIDATION, _BATCH = 5000, 250


class FeedForward(nn.Sequential):
    """A layer with the shape of each of ``network``'s dictionaries, with a bias and a ReLU."""

    def __init__(self, network):
        super().__init__()
        for dictionary in network.dictionaries:
            atoms, inputs, *kernel = dictionary.atoms().shape
            if kernel:
                padding = [(taps - 1) // 2 for taps in kernel]
                self.append(nn.Conv2d(inputs, atoms, kernel, dictionary.stride, padding))
            else:
                self.extend([nn.Flatten(), nn.Linear(inputs, atoms)])
            self.append(nn.ReLU(inplace=True))
        self.to(memory_format=torch.channels_last)

    def deepest_code(self, signal, measurement):
        """Return the last layer's output. Missing pixels are set to zero."""
        return self(signal if measurement is None else measurement.observed(signal))


def read_digits(folder: Path, part: str) -> dict[str, np.ndarray]:
    def read(name: str, header_bytes: int) -> np.ndarray:
        path = folder / f"{part}-{name}-ubyte"
        packed = path.with_suffix(".gz")
        content = path.read_bytes() if path.exists() else gzip.decompress(packed.read_bytes())
        return np.frombuffer(content, np.uint8, offset=header_bytes)

    signals = read("images-idx3", 16).reshape(-1, 1, 28, 28) / np.float32(255)
    return {"signals": signals, "labels": read("labels-idx1", 8).copy()}


def prepared(network: str, words: list[str]) -> TrainingCLI:
    if network == "feed-forward":  # the ADMM network is replaced below, so calibrate it quickly
        words = [*words, "--model.network.iterations=1", "--model.network.start=forward"]
    cli = TrainingCLI(["--config=mnist", "--trainer.enable_progress_bar=false", *words])
    if network == "feed-forward":
        classifier = cli.model.model
        classifier.network = FeedForward(classifier.network)
        classifier.measure_unit(cli.datamodule.batch(0)["observed"], None)
        cli.model.scalar_learning_rate = cli.model.learning_rate  # biases are not logarithms
    return cli


def accuracy(model, signals, labels, config: DegradationConfig) -> float:
    """Return the accuracy in per cent. Every model gets the same noise and the same masks."""
    named = [(index, str(label)) for index, label in enumerate(labels.tolist())]
    spans = [slice(start, start + _BATCH) for start in range(0, len(named), _BATCH)]
    batches = ((named[span], signals[span]) for span in spans)
    table = answers(model.eval(), batches, config, np.random.default_rng(0), images=False)
    return 100 * table["correct"].mean()


def trained(
    network: str, data: list[str], words: list[str], models: Path
) -> tuple[TrainingCLI, float]:
    """Train a network, or load it from ``models``. Also return the processor time of training."""
    cli = prepared(network, [*data, *words])
    settings = cli.config.clone()
    for key in ("config", "data.source", "data.labels"):
        settings.pop(key)
    path = (
        models / f"{network}-{hashlib.sha256(str(settings.as_dict()).encode()).hexdigest()[:12]}.pt"
    )
    if not path.exists():
        start, callbacks = time.process_time(), [ExactResume(cli.datamodule.seed)]
        cli.build_trainer(callbacks=callbacks, limit_val_batches=0).fit(cli.model, cli.datamodule)
        torch.save((cli.model.state_dict(), time.process_time() - start), path)
    weights, seconds = torch.load(path, weights_only=True)
    cli.model.load_state_dict(weights)
    return cli, seconds


def compare(arguments, data: list[str], overrides: list[str]) -> None:
    part, scores = "test" if arguments.test else "validation", defaultdict(list)
    header("task", "network", "seed", "seconds", f"{part} digits", "accuracy, %")
    for task in arguments.tasks:
        changes, scored_on = TASKS[task]
        for seed in arguments.seeds:
            for network in arguments.networks:
                words = [*changes, *overrides, f"--seed_everything={seed}"]
                cli, seconds = trained(network, data, words, arguments.models)
                if arguments.test:
                    digits = map(torch.from_numpy, read_digits(arguments.folder, "t10k").values())
                else:
                    source = cli.datamodule.source
                    rows = source.validation[:_VALIDATION]
                    digits = source.arrays["clean"][rows], source.arrays["labels"][rows]
                signals, labels = digits
                for name in scored_on:
                    score = accuracy(cli.model.model, signals, labels, DIGITS[name])
                    scores[task, name, network].append(score)
                    row(task, network, seed, seconds, name, f"{score:.2f}")
    header("task", f"{part} digits", "network", "accuracy, %", "seeds")
    for key, values in scores.items():
        spread = f" ± {statistics.stdev(values):.2f}" if values[1:] else ""
        row(*key, f"{statistics.mean(values):.2f}{spread}", len(values))


def time_steps(words: list[str], repeats: int = 25) -> None:
    """Time forward, backward and Adam. The variants alternate, since a machine's speed drifts."""
    three = "--model.network.iterations=3"
    variants = {
        "feed-forward": prepared("feed-forward", words),
        "the config": prepared("admm", words),
        "three iterations": prepared("admm", [*words, three]),
        "three iterations, every layer's code": prepared("admm", [*words, three]),
    }
    whole = variants["three iterations, every layer's code"].model.model.network
    whole.deepest_code = lambda *given: whole.encode(*given)[-1]
    optimisers = {name: torch.optim.Adam(cli.model.parameters()) for name, cli in variants.items()}
    times = defaultdict(list)
    for number in range(repeats):
        for name, cli in variants.items():
            batch, start = cli.datamodule.batch(number), time.process_time()
            optimisers[name].zero_grad()
            cli.model.outcome(batch).loss.mean().backward()
            optimisers[name].step()
            times[name].append(time.process_time() - start)
    header("step", "processor ms", "times the feed-forward step")
    for name, taken in times.items():
        median = statistics.median(taken)
        row(name, 1000 * median, median / statistics.median(times["feed-forward"]))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=NETWORKS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--test", action="store_true")
    parser.add_argument("--models", type=Path)
    parser.add_argument("--steps", action="store_true")
    parser.add_argument("--write", type=Path)
    arguments, overrides = parser.parse_known_args()
    torch.set_flush_denormal(True)  # as deepadmm train does
    with TemporaryDirectory() as scratch, quiet_lightning():
        file = arguments.write or Path(scratch, "mnist.npz")
        with file.open("xb") as opened:
            np.savez(opened, **read_digits(arguments.folder, "train"))
        data = [f"--data.source={file}", f"--data.labels={file}"]
        if arguments.steps:
            time_steps([*data, *overrides])
        elif not arguments.write:
            arguments.models = arguments.models or Path(scratch)
            arguments.models.mkdir(parents=True, exist_ok=True)
            compare(arguments, data, overrides)


if __name__ == "__main__":
    main()
