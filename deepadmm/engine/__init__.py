"""The private machinery of ``ADMMNet``: building its stages, unrolling them, and solving."""
