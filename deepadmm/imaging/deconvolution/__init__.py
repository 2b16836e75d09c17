"""Deconvolution of volumes under photon noise, with no training."""
