"""The L1 distance of an atom model from a query, and lower bounds on it."""

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels.bounds import sharpness_of
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.launching import Kernel

_DISTANCE, _BOUNDS = Kernel("bounds", "atom_sums"), Kernel("bounds", "cell_bounds")
_THREADS = 64


def atom_distance(atoms: Array, matrix: Array, samples: Array) -> Array:
    n = samples.shape[1]
    return np.asarray(_DISTANCE.sums(13, n, current().table(atoms), len(atoms), matrix, samples, n))


def bounding_sums(atoms: Array, cells: Array, samples: Array) -> Array:
    gpu = current()
    out = gpu.empty((len(cells), 15), np.float64)
    if len(cells):
        model = gpu.table(atoms), gpu.table(sharpness_of(atoms)), len(atoms)
        query = gpu.put(cells.astype(np.float32)), samples, samples.shape[1]
        _BOUNDS.launch((len(cells),), (_THREADS,), *model, *query, out)
    return gpu.get(out)
