"""Estimates from k-space: its centre, its echo and the coils' sensitivities."""
