"""Measure the time and memory of regional quantile regression, and compare it with CVXPY.

python -m benchmarks.quantile_speed [--threads 1]
"""

import argparse
import resource
import sys
import time

import numpy as np
import torch
from sklearn.base import clone

from benchmarks.quantile_simulation import simulate
from deepadmm.estimators import RegionalQuantileRegressor


def timed(work):
    """Return the result of ``work``, its wall time and its processor time."""
    wall, processor = time.perf_counter(), time.process_time()
    return work(), time.perf_counter() - wall, time.process_time() - processor


def report(name, model, sample):
    _, wall, processor = timed(lambda: model.fit(sample.X, sample.Y))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"| {name} | {wall:.2f} | {processor:.2f} | {megabytes:.0f} | {model.converged_} |")
    return wall


def cvxpy_optimum(model, sample):
    import cvxpy as cp

    (n, p), m = sample.X.shape, sample.Y.shape[1]
    # Sharing each spline's fitted values, and shrinking the cone by QR, both favour CVXPY.
    orthonormal = np.linalg.qr(sample.X).Q
    low_rank = cp.Variable((p, m))
    splines = [cp.Variable((p + 1, m)) for _ in model.basis_.T]
    fitted = [cp.Variable((n, m)) for _ in splines]
    design = np.column_stack([np.ones(n), sample.X])
    links = [
        values == orthonormal @ low_rank + design @ spline
        for values, spline in zip(fitted, splines, strict=True)
    ]
    loss = 0
    for level, row in zip(model.quantiles_, model.basis_, strict=True):
        errors = sample.Y - sum(row[k] * fitted[k] for k in np.flatnonzero(row))
        loss += cp.sum(cp.maximum(level * errors, (level - 1) * errors)) / (n * len(model.basis_))
    groups = cp.norm(cp.vstack([cp.vec(spline[1:], order="C") for spline in splines]), axis=0)
    penalty = model.alpha_rank * cp.normNuc(low_rank) + model.alpha_group * cp.sum(groups)
    problem = cp.Problem(cp.Minimize(loss + penalty), links)
    return timed(lambda: problem.solve(cp.CLARABEL))  # SCS takes many times longer


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--threads", type=int, default=1)
    torch.set_num_threads(parser.parse_args().threads)
    usual, wide = simulate("normal", 0), simulate("normal", 0, p=800)
    tuned = RegionalQuantileRegressor(verbose=False)
    plain = RegionalQuantileRegressor(penalty="plain", alpha_rank=0.015, alpha_group=0.03)

    print("| fit (n = 400, m = 10) | seconds | CPU seconds | peak MB so far | converged |")
    print("|---" * 5 + "|")
    report("p = 100, tuned SCAD", tuned, usual)
    given = clone(tuned).set_params(alpha_rank=tuned.alpha_rank_, alpha_group=tuned.alpha_group_)
    report("p = 100, SCAD at given alphas", given, usual)
    report("p = 100, plain at given alphas", plain, usual)
    report("p = 800, tuned SCAD", tuned, wide)

    small = simulate("normal", 0, n=100, p=25, m=5)
    plain.set_params(alpha_rank=0.03, alpha_group=0.05)
    _, ours, our_processor = timed(lambda: plain.fit(small.X, small.Y))
    print("\n| plain, n = 100, p = 25, m = 5 | seconds | CPU seconds | ratio | objective |")
    print("|---" * 5 + "|")
    print(f"| deepadmm | {ours:.2f} | {our_processor:.2f} | 1 | {plain.objective_:.6f} |")
    optimum, wall, processor = cvxpy_optimum(plain, small)
    print(f"| CVXPY, Clarabel | {wall:.2f} | {processor:.2f} | {wall / ours:.0f} | {optimum:.6f} |")


if __name__ == "__main__":
    main()
