"""Unequal shards of one regression, and a program that holds one of them on each rank.

python -m tests.consensus.shards FOLDER [die | freeze]
"""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

from deepadmm import consensus
from deepadmm.consensus.solving import Ranks

ROWS, SIZE = (70, 5, 33), 12
PENALTY = consensus.ElasticNet(l1=3.0, l2=0.5)


def shard(index, spread=1.0):
    """X, real responses and labels."""
    rng = np.random.default_rng(index)
    X = rng.normal(size=(ROWS[index], SIZE)) + 0.3 * index
    y = X[:, :4] @ [2, -1.5, 1, -1] + rng.normal(size=len(X))
    return X * np.geomspace(1 / spread, spread, SIZE), y, (y > 0).astype(int)


def solve_and_save(folder, rank):
    X, y, labels = shard(rank)
    real, sent = Ranks.sum, []
    Ranks.sum = lambda self, values: sent.append(values.nbytes) or real(self, values)
    seen = {}
    for loss in (consensus.Logistic(X, labels), consensus.LeastSquares(X, y)):
        sent.clear()
        result = consensus.solve(loss, PENALTY, tol=1e-8, distributed=True)
        seen[type(loss).__name__] = result.x, result.objective, result.iterations, list(sent)
    try:
        consensus.solve(consensus.LeastSquares(X[:, rank:], y), distributed=True)
    except ValueError as error:
        seen["mismatch"] = str(error)
    torch.save(seen, folder / f"rank-{rank}.pt")


def fail_midway(fault, rank):
    class Failing(consensus.LeastSquares):
        calls = 0

        def prox(self, target, step):
            self.calls += 1
            if rank == 1 and self.calls == 5:
                signal.raise_signal(signal.SIGKILL if fault == "die" else signal.SIGSTOP)
            return super().prox(target, step)

    consensus.solve(Failing(*shard(rank)[:2]), PENALTY, distributed=True, timeout=5)


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(os.environ["RANK"])
    if len(sys.argv) == 2:
        dist.init_process_group("gloo")
        solve_and_save(folder, rank)
    else:
        dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
        fail_midway(sys.argv[2], rank)
    dist.destroy_process_group()
