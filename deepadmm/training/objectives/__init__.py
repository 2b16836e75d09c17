"""Training objectives: the interface, and the built-in kinds."""
