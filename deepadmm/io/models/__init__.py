"""Model files, and the descriptions in them."""
