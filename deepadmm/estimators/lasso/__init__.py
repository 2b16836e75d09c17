"""The lasso, solved by active-set steps. With many targets, ADMM provides a warm start."""

from deepadmm.estimators.lasso.cross_validation import LassoCV
from deepadmm.estimators.lasso.regressor import Lasso, LassoPath

__all__ = ["Lasso", "LassoCV", "LassoPath"]
