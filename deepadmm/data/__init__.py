"""Training data: a ``Source`` gives clean signals, and a ``Degradation`` corrupts them."""

from deepadmm.data.degradations import Degradation
from deepadmm.data.sources import Source

__all__ = ["Degradation", "Source"]
