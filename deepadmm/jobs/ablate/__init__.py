"""The ``ablate`` command."""
