"""Dense and convolutional dictionaries, and the base class for your own."""

from deepadmm.dictionaries.base import Dictionary
from deepadmm.dictionaries.dense import DenseDictionary
from deepadmm.dictionaries.filters.dictionary import ConvDictionary

__all__ = ["ConvDictionary", "DenseDictionary", "Dictionary"]
