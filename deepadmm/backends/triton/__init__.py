"""The backend for CUDA GPUs, whose kernels are written in Triton."""
