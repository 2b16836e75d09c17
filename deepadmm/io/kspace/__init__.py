"""Reading k-space from array files, fastMRI's files and BART's, and writing the MRI images."""

from deepadmm.io.kspace.files import KSPACE_SUFFIXES, SCANNER_SUFFIXES, list_scans
from deepadmm.io.kspace.volume import ScanFormat, Volume

__all__ = ["KSPACE_SUFFIXES", "SCANNER_SUFFIXES", "ScanFormat", "Volume", "list_scans"]
