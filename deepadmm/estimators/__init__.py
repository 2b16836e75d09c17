"""scikit-learn estimators that run on the shared ADMM loop."""

from deepadmm.estimators.dictionary import DictionaryLearning
from deepadmm.estimators.fantope import FantopePCA
from deepadmm.estimators.lasso import Lasso, LassoCV, LassoPath
from deepadmm.estimators.quantile import RegionalQuantileRegressor

__all__ = [
    "DictionaryLearning",
    "FantopePCA",
    "Lasso",
    "LassoCV",
    "LassoPath",
    "RegionalQuantileRegressor",
]
