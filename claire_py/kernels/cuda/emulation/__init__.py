"""Stands in for the part of CuPy that we use, so that the CUDA source runs where there is no GPU.

Each name here has the same place and the same parameters in CuPy, which a test checks.
"""

from claire_py.kernels.cuda.emulation import cuda
from claire_py.kernels.cuda.emulation.arrays import empty, ndarray, zeros
from claire_py.kernels.cuda.emulation.compiler import RawModule

__all__ = ["RawModule", "cuda", "empty", "ndarray", "zeros"]
