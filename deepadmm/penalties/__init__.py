"""Shrinkage modules and proximal operators."""
