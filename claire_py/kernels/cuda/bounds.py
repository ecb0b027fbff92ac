"""The L1 distance of an atom model from a query, and lower bounds on it."""

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels.bounds import BOUND_SUMS, DISTANCE_SUMS, RUN, sharpness_of
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.launching import Kernel

_DISTANCE, _BOUNDS = Kernel("bounds", "atom_sums"), Kernel("bounds", "cell_bounds")
_THREADS = 64


def atom_distance(atoms: Array, matrices: Array, samples: Array) -> Array:
    gpu, n = current(), samples.shape[1]
    out = gpu.empty((len(matrices), -(-n // RUN), DISTANCE_SUMS), np.float64)
    poses = gpu.put(np.ascontiguousarray(matrices, np.float32))
    arguments = gpu.table(atoms), len(atoms), poses, samples, n, RUN, out
    _DISTANCE.launch((len(out) * out.shape[1],), (_THREADS,), *arguments)
    return gpu.get(out).sum(1)


def bounding_sums(atoms: Array, cells: Array, samples: Array) -> Array:
    gpu = current()
    out = gpu.empty((len(cells), BOUND_SUMS), np.float64)
    if len(cells):
        model = gpu.table(atoms), gpu.table(sharpness_of(atoms)), len(atoms)
        query = gpu.put(cells.astype(np.float32)), samples, samples.shape[1]
        _BOUNDS.launch((len(cells),), (_THREADS,), *model, *query, out)
    return gpu.get(out)
