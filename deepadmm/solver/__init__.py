"""The shared ADMM loop and its result."""

from deepadmm.solver.loop import Residuals, Splitting, iterate
from deepadmm.solver.result import ConvergenceWarning, History, Run

__all__ = ["ConvergenceWarning", "History", "Residuals", "Run", "Splitting", "iterate"]
