"""Readers and writers for images, tables, arrays and saved models."""
