"""Regional quantile regression for many responses, low-rank plus sparse."""

from deepadmm.estimators.quantile.regressor import RegionalQuantileRegressor

__all__ = ["RegionalQuantileRegressor"]
