"""Sources of clean signals, and their degradations."""
