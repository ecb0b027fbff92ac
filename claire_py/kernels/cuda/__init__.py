"""The CUDA side of the back end. Each module has the twins of its namesake in `kernels`."""
