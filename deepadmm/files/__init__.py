"""Reading and writing images, arrays, tables and saved models."""
