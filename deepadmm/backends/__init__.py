"""What stands in for the layers where that is faster, and gives the same iterates."""
