"""What ``learn`` and ``encode`` do for recordings, and the same two steps for Python."""
