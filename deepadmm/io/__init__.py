"""Bytes to values and back: images, tables, arrays and saved models."""
