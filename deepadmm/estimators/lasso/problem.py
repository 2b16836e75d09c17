"""The lasso for one data set and any alpha."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.dictionaries import DenseDictionary
from deepadmm.layers import ADMMState
from deepadmm.network import ADMMNet
from deepadmm.solver import ConvergenceWarning

# How far rounding may carry a correlation past alpha, as a fraction of the largest possible one.
_ROUNDING = 1e-11


class Fit(NamedTuple):
    """``coef`` is (targets, p). ``complaint`` is None if every target converged."""

    coef: Tensor
    intercept: Tensor
    iterations: int
    complaint: str | None


class LassoProblem:
    """``min ½ Σ_i w_i (y_i − x_iᵀβ − c)² + α‖β‖₁`` for X (n, p), Y (n, targets) and Σw = 1.

    Each target is one sample of the network's batch. Each solve starts where the last one ended.
    """

    def __init__(
        self, X: Tensor, Y: Tensor, weights: Tensor, *, intercept: bool, positive: bool
    ) -> None:
        design, self.x_mean = _centred(X, weights, intercept)
        targets, self.y_mean = _centred(Y, weights, intercept)
        if len(design) > design.shape[1]:  # p rotated rows say all that the n rows do
            rotation, design = torch.linalg.qr(design)
            targets = rotation.T @ targets
        self.dictionary = DenseDictionary.from_tensor(design).requires_grad_(False)
        self.signals, self.positive = targets.T.contiguous(), positive
        self._state: ADMMState | None = None

    def largest_alpha(self) -> float:
        """The smallest alpha at which every coefficient is zero."""
        return float(self._pull(self.dictionary.adjoint(self.signals)).max())

    @torch.no_grad()
    def solve(self, alpha: float, *, tol: float, max_iter: int) -> Fit:
        shrinkage = "relu" if self.positive else "soft"
        network = ADMMNet([self.dictionary], threshold=alpha, shrinkage=shrinkage, learn=[])
        # The polish below may yet finish a target that ADMM left short.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            run = network.solve(self.signals, tol=tol, max_iterations=max_iter, state=self._state)
        self._state = run.state

        coef, solved = run.state.codes[0].clone(), run.converged.clone()
        for target, signal in enumerate(self.signals):
            if (exact := self._polished(coef[target], signal, alpha)) is not None:
                coef[target], solved[target] = exact, True
        complaint = None if solved.all() else run.message.replace("max_iterations", "max_iter")
        return Fit(coef, self.y_mean - coef @ self.x_mean, run.iterations, complaint)

    def _polished(self, coef: Tensor, signal: Tensor, alpha: float) -> Tensor | None:
        """The minimiser to rounding error, if ADMM has found its signs: they make it linear."""
        design, norms = self.dictionary.to_tensor(), self.dictionary.atom_norms()
        support, signs, rounding = coef != 0, coef.sign(), _ROUNDING * signal.norm()
        while True:
            columns = design[:, support] / norms[support]
            factor, singular = torch.linalg.cholesky_ex(columns.T @ columns)
            if singular or support.sum() > len(design):
                return None
            pulled = signal @ columns - alpha * (signs / norms)[support]
            exact = torch.zeros_like(coef)
            exact[support] = torch.cholesky_solve(pulled[:, None], factor)[:, 0] / norms[support]
            # A coefficient that ADMM was still taking to zero lands on it, or beyond.
            kept = exact * signs * norms > rounding
            if torch.equal(kept, support):
                break
            support = kept

        correlations = (signal - design @ exact) @ design
        excess = torch.where(
            support, (correlations - alpha * signs).abs(), self._pull(correlations) - alpha
        )
        return exact if (excess <= rounding * norms).all() else None

    def _pull(self, correlations: Tensor) -> Tensor:
        return correlations.relu() if self.positive else correlations.abs()


def _centred(values: Tensor, weights: Tensor, centre: bool) -> tuple[Tensor, Tensor]:
    """The rows less their mean and times √w, and the mean."""
    # Measured from a row that counts, a constant column becomes exactly zero.
    origin = values[weights.argmax()] * centre
    shifted = values - origin
    offset = weights @ shifted * centre
    return shifted.sub_(offset).mul_(weights.sqrt()[:, None]), origin + offset
