"""The processor time of inference, for a large batch and for one row."""

import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

import deepadmm
from benchmarks.measure import seconds
from benchmarks.sparse_autoencoders import ours, peer

BATCHES = 4096, 1
ITERATIONS = 3


@torch.no_grad()
def _times(encode: Callable[[Tensor], object], rows: Tensor) -> dict[str, float]:
    def per_call(size: int) -> float:
        batches = rows[: max(size, 200)].split(size)
        return seconds(lambda: [encode(b) for b in batches], 7, time.process_time) / len(batches)

    return {str(size): per_call(size) for size in BATCHES}


def peer_times(folder: Path, rows: Tensor) -> dict[str, dict[str, float]]:
    """Time `encode` of the inference model as it loads, and converted to bfloat16."""
    peer.keep_freed_memory()
    return {
        name: _times(peer.load(folder, getattr(torch, name)).encode, rows)
        for name in ("float32", "bfloat16")
    }


def our_times(folder: Path, rows: Tensor) -> dict[str, dict[str, float]]:
    """Time `encode_sparse` of the frozen network. Autocast is its counterpart to bfloat16."""
    net = deepadmm.load(folder / ours.MODEL)
    net.iterations = ITERATIONS
    encode = net.freeze().encode_sparse
    return {
        "float32": _times(encode, rows),
        "bfloat16": _times(torch.autocast("cpu")(encode), rows),
    }
