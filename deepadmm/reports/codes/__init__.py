"""The scores of a sparse coder on rows of data, and the page of its atoms."""
