"""Dictionaries, each with its own fastest ridge solve."""

from deepadmm.dictionaries.base import Dictionary
from deepadmm.dictionaries.conv import ConvDictionary
from deepadmm.dictionaries.dense import DenseDictionary

__all__ = ["ConvDictionary", "DenseDictionary", "Dictionary"]
