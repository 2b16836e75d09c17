"""A warm start for many targets at once, from a one-layer network whose dictionary is X."""

import warnings

import numpy as np
import torch

from deepadmm.dictionaries import DenseDictionary
from deepadmm.estimators._shared import to_numpy, to_tensor
from deepadmm.estimators.lasso.design import DenseDesign, Vector
from deepadmm.estimators.lasso.problem import LassoProblem
from deepadmm.network import ADMMNet
from deepadmm.solver import ConvergenceWarning

# With fewer targets than this or than the rank of X, solving each from zero is faster.
_MIN_TARGETS = 32
# These are enough to find nearly every sign.
_TOLERANCE, _MAX_ITERATIONS = 1e-3, 200
# The network squares the columns and the signals, so they must be within this factor of 1.
_SAFE_SIZE = 1e30


def admm_codes(
    problem: LassoProblem, alphas: Vector, device: str | torch.device | None
) -> Vector | None:
    """Return a rough β times the column norms, (targets, p), or None if ADMM would not help."""
    design = problem.design
    few = len(alphas) < max(_MIN_TARGETS, min(design.shape))
    if few or not alphas.all() or not isinstance(design, DenseDesign):
        return None
    is_safe = (
        (problem.y_units == 1).all()
        and 1 / _SAFE_SIZE < design.norms.min() <= design.norms.max() < _SAFE_SIZE
        and (np.abs(problem.signals).max(axis=1) / _SAFE_SIZE < alphas).all()
    )
    if not is_safe or (alphas >= problem.entry_alphas(problem.correlations).max(axis=1)).all():
        return None
    atoms = to_tensor(design.columns.T * (design.norms / design.lengths), device)
    # In units of its own alpha, every target has a threshold of 1.
    signals = to_tensor(problem.signals / alphas[:, None], device)
    if len(atoms) > atoms.shape[1]:  # a QR factorisation reduces the n rows to p
        rotation, atoms = torch.linalg.qr(atoms)
        signals = signals @ rotation
    shrinkage = "relu" if problem.positive else "soft"
    dictionary = DenseDictionary.from_tensor(atoms)
    network = ADMMNet([dictionary], threshold=1.0, shrinkage=shrinkage, learn=[])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solution = network.solve(signals, tol=_TOLERANCE, max_iterations=_MAX_ITERATIONS)
    return to_numpy(solution.codes[0].nan_to_num(0, 0, 0)) * alphas[:, None] * design.norms
