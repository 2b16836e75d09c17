"""The three ways to differentiate the fixed iterations."""
