"""The optional C++ kernel: its source in ``kernel/``, and the coders that call it."""
