"""scikit-learn estimators that run on the shared ADMM loop."""

from deepadmm.estimators.quantile import RegionalQuantileRegressor

__all__ = ["RegionalQuantileRegressor"]
