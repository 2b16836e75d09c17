"""Estimators with scikit-learn's interface.

``FantopePCA`` and ``RegionalQuantileRegressor`` run on the shared ADMM loop. The lasso takes
active-set steps. ``DictionaryLearning`` alternates ADMM on the codes with steps on the atoms.
"""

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
