"""The output folder: one subfolder for each run, with its model and a record of its figures."""

import json
import time
from collections.abc import Callable
from pathlib import Path

import torch

from benchmarks.measure import seconds


def cached(path: Path, measure: Callable[[], dict]) -> dict:
    """Read a record, or measure and save it if there is none."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        record = json.dumps(measure())
        path.write_text(record)
        print(path.parent.name, path.stem, record, flush=True)
    return json.loads(path.read_text())


def machine_speed() -> float:
    """Measure GFLOP per processor second, which shows whether other work slowed a run down."""
    a = torch.ones(1024, 1024)
    return 2 * 1024**3 / 1e9 / seconds(lambda: a @ a, 5, time.process_time)
