"""Sources of clean signals, with one class for each kind."""

from deepadmm.data.sources.base import Source
from deepadmm.data.sources.synthetic import Synthetic, SyntheticConfig

__all__ = ["Source", "Synthetic", "SyntheticConfig"]
