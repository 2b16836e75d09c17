"""Dictionary learning with a given number of nonzeros in each code."""
