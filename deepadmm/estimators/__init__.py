"""scikit-learn estimators that run on the shared ADMM loop."""

from deepadmm.estimators.fantope import FantopePCA
from deepadmm.estimators.lasso import Lasso, LassoPath
from deepadmm.estimators.quantile import RegionalQuantileRegressor

__all__ = ["FantopePCA", "Lasso", "LassoPath", "RegionalQuantileRegressor"]
