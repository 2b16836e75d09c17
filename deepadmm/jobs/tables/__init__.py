"""Fitting a model to a table, and applying it to another."""
