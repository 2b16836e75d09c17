"""Estimates of the kind and the level of an image's noise."""
