"""The two commands on MIT-BIH's records, scored against the cardiologists' annotations."""

import io
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import wfdb
from wfdb.processing import compare_annotations

from benchmarks.measure import header, in_new_process, megabytes, row
from benchmarks.recordings.scoring import matched_pairs, percent, purity
from deepadmm.cli import main

RECORDS, ATOMS, KERNEL = ("100", "208"), 4, 256
WINDOW = round(0.15 * 360)
BEATS = list("NLRBAaJSVrFejnE/fQ?")
SCORES = "Missed", "False", "Sensitivity", "Precision", "Purity"


def beats(record: Path) -> tuple[np.ndarray, np.ndarray]:
    annotations = wfdb.read_annotations(record.with_suffix(".atr").resolve())
    symbols = np.array(annotations.symbol)
    return annotations.sample[np.isin(symbols, BEATS)], symbols[np.isin(symbols, BEATS)]


def scores(record: Path, samples: np.ndarray, atoms: np.ndarray) -> list:
    """Return the cells under SCORES."""
    reference, symbols = beats(record)
    annotated, found = matched_pairs(reference, samples, WINDOW).T
    shares = len(found) / len(reference), len(found) / max(len(samples), 1)
    errors = len(reference) - len(found), len(samples) - len(found)
    return [*errors, *map(percent, (*shares, purity(symbols[annotated], atoms[found])))]


def run(*words: object) -> float:
    began = time.process_time()
    with redirect_stdout(io.StringIO()):
        assert main([*map(str, words), "--force"]) == 0
    return time.process_time() - began


def learn(record: Path, model: Path, seed: int = 0) -> float:
    flags = "--atoms", ATOMS, "--kernel", KERNEL, "--high-pass", "--seed", seed
    return run("learn", record, *flags, "-o", model)


def accuracy(folder: Path, seeds: int) -> None:
    names = "wfdb's missed, false", "Median offset (ms)", "learn (s)", "encode (s)"
    header("Record", "Seed", *SCORES, *names)
    classes = []
    with tempfile.TemporaryDirectory() as scratch:
        model, table = Path(scratch, "model"), Path(scratch, "beats.csv")
        for name in RECORDS:
            record = folder / f"{name}.hea"
            reference, symbols = beats(record)
            for seed in range(seeds):
                learning = learn(record, model, seed)
                encoding = run("encode", record, "--model", model, "--events", "-o", table)
                samples, atoms = pd.read_csv(table)[["sample", "atom"]].to_numpy().T
                theirs = compare_annotations(reference, samples, WINDOW)
                annotated, found = matched_pairs(reference, samples, WINDOW).T
                offset = float(np.median(np.abs(reference[annotated] - samples[found]))) / 0.36
                checks = f"{theirs.fn}, {theirs.fp}", offset
                row(name, seed, *scores(record, samples, atoms), *checks, learning, encoding)
                if not seed:
                    axes = {"rownames": [f"class in {name}"], "colnames": ["atom"]}
                    classes.append(pd.crosstab(symbols[annotated], atoms[found], **axes))
    print("", *classes, sep="\n\n")


def _measured(words: tuple) -> tuple[float, float]:
    return run(*words), megabytes()


def long_recordings(folder: Path) -> None:
    """Repeat record 208, so that the seams between blocks fall elsewhere in each copy."""
    header("Hours", "Events in a copy", "learn (s)", "learn (MB)", "encode (s)", "encode (MB)")
    about, *signals = (folder / "208.hea").read_text().splitlines()[:3]
    length = int(about.split()[3])
    with tempfile.TemporaryDirectory() as scratch:
        record, model, table = (Path(scratch, name) for name in ("208.hea", "model", "beats.csv"))
        for copies in 1, 12:
            record.write_text("\n".join([f"208 2 360 {copies * length}", *signals, ""]))
            record.with_suffix(".dat").write_bytes(copies * (folder / "208.dat").read_bytes())
            flags = "--atoms", ATOMS, "--kernel", KERNEL, "--high-pass"
            learning = in_new_process(_measured, ("learn", record, *flags, "-o", model))
            flags = "--model", model, "--events"
            encoding = in_new_process(_measured, ("encode", record, *flags, "-o", table))
            counts = np.bincount(pd.read_csv(table)["sample"] // length)
            row(
                copies * length / 360 / 3600,
                f"{counts.min()} to {counts.max()}",
                *learning,
                *encoding,
            )
