"""Every figure and summary table."""
