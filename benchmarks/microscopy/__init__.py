"""Photon noise and 3-D deconvolution, against the usual methods."""
