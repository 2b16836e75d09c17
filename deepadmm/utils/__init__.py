"""Argument checks, tensor helpers, hook detection, TF32 and support for ``torch.func``."""
