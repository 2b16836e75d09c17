"""The lasso: exact active-set steps on a working set, from a start that ADMM finds for a batch."""

from deepadmm.estimators.lasso.cross_validation import LassoCV
from deepadmm.estimators.lasso.regressor import Lasso, LassoPath

__all__ = ["Lasso", "LassoCV", "LassoPath"]
