"""The ``learn`` command."""
