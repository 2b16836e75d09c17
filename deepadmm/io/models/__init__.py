"""The files of saved models, measurements and table models."""
