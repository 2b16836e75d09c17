"""``min Σ_i f_i(x) + g(x)`` over blocks of data, in one process or across many."""

from deepadmm.consensus.solving import Solution, solve
from deepadmm.consensus.terms import ElasticNet, LeastSquares, Logistic, Loss, Penalty

__all__ = ["ElasticNet", "LeastSquares", "Logistic", "Loss", "Penalty", "Solution", "solve"]
