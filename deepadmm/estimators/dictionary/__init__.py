"""Dictionary learning, dense or convolutional, in one layer or several."""

from deepadmm.estimators.dictionary.transformer import DictionaryLearning

__all__ = ["DictionaryLearning"]
