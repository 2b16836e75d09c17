"""The Triton kernels. Importing any of these modules needs Triton.

A *row* is one position of one sample, so a code is a matrix (rows, atoms). A *tap* is one entry of
a packed filter, in the order (channel, y, x). Each program of a kernel works on a block of rows.
The arguments in capitals are fixed when a kernel is compiled.
"""
