"""The shared ADMM loop and its result."""

from deepadmm.solver.loop import ConvergenceWarning, History, Residuals, Run, Splitting, iterate

__all__ = ["ConvergenceWarning", "History", "Residuals", "Run", "Splitting", "iterate"]
