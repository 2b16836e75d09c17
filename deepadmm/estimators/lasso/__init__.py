"""The lasso, as a one-layer network whose dictionary is X."""

from deepadmm.estimators.lasso.regressor import Lasso, LassoPath

__all__ = ["Lasso", "LassoPath"]
