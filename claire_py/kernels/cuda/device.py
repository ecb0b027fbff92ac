"""Launches the CUDA kernels on CuPy's arrays, and goes on with the CPU if memory runs out."""

import functools
import math
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda

from claire_py.geometry import Array, Shape
from claire_py.kernels.cuda import loops
from claire_py.kernels.filters import Taps
from claire_py.kernels.linear_sums import PRODUCTS, Device
from claire_py.kernels.voxels import Pair

_MOST_BLOCKS = 2048
_HISTOGRAM_TILES = 32  # For each block, which keeps its float32 counts to a few thousand voxels.


class _SimulatedArrays:
    """Stands in for CuPy under numba's simulator, whose device memory is the host's."""

    asarray, zeros, asnumpy = (
        staticmethod(np.array),
        staticmethod(np.zeros),
        staticmethod(np.asarray),
    )


def _or_on_cpu(method: Callable[..., Array]) -> Callable[..., Array]:
    @functools.wraps(method)
    def attempt(self: "Gpu", *arguments: Any) -> Array:
        if self.name == "cuda":
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*Grid size.*")  # Coarse levels are small.
                    return method(self, *arguments)
            except MemoryError:
                self.name = "cpu"
                self._resident.clear()
        return getattr(Device, method.__name__)(self, *arguments)

    return attempt


def _blocks(count: int) -> int:
    return min(_MOST_BLOCKS, max(1, -(-count // loops.BLOCK)))


class Gpu(Device):
    """Ranks on a node take the visible GPUs in turn; a rank that SLURM binds sees only its own."""

    def __init__(self, node_rank: int) -> None:
        self.name, self._resident = "cuda", dict[int, list[Any]]()
        self.arrays: Any = _SimulatedArrays
        if os.environ.get("NUMBA_ENABLE_CUDASIM") != "1":
            import cupy

            index = node_rank % cupy.cuda.runtime.getDeviceCount()
            cupy.cuda.Device(index).use()
            cuda.select_device(index)
            self.arrays = cupy
        # A GPU that cannot compile or launch must show it now, while the CPU can still be chosen.
        self.filter_along(np.ones(2, np.float32), 0, Taps(np.zeros((1, 1), int), np.ones((1, 1))))

    def upload(self, array: Array) -> Array:
        self._resident[id(array)] = [array]  # Holding the array keeps its id its own.
        return array

    def _there(self, array: Array) -> Any:
        copies = self._resident.get(id(array), [array])
        if len(copies) == 1:
            copies.append(self.arrays.asarray(array))
        return copies[1]

    def _launch(
        self, kernel: Any, blocks: Any, shape: Shape, dtype: type, *arguments: Any
    ) -> Array:
        out = self.arrays.zeros(shape, dtype)
        kernel[blocks, loops.BLOCK](
            *(self._there(a) if isinstance(a, np.ndarray) else a for a in arguments), out
        )
        return self.arrays.asnumpy(out)

    @_or_on_cpu
    def products(self, pair: Pair, shape: Shape, rows: range, edges: bool) -> Array:
        span = (*shape[1:], rows.start * shape[2], rows.stop * shape[2])
        return self._launch(
            loops.products,
            _blocks(len(rows) * shape[2]),
            (PRODUCTS,),
            np.float64,
            *pair,
            *span,
            edges,
        )

    @_or_on_cpu
    def histogram(self, pair: Pair, shape: Shape, rows: range, bins: int) -> Array:
        if bins > loops.MOST_BINS:
            raise MemoryError("the histogram does not fit in shared memory")
        blocks = (
            1 + len(rows) * shape[2] // (_HISTOGRAM_TILES * loops.BLOCK),
            -(-bins // loops.STRIP),
        )
        span = (*shape[1:], rows.start * shape[2], rows.stop * shape[2])
        return self._launch(loops.histogram, blocks, (bins, bins, 13), np.float64, *pair, *span)

    @_or_on_cpu
    def resample(self, pair: Pair, shape: Shape) -> Array:
        size = math.prod(shape)
        return self._launch(
            loops.resample, _blocks(size), (2, size), np.float32, *pair, *shape[1:]
        ).reshape(2, *shape)

    @_or_on_cpu
    def filter_along(self, source: Array, axis: int, taps: Taps) -> Array:
        axis %= source.ndim
        before, after = source.shape[:axis], source.shape[axis + 1 :]
        shape = (math.prod(before), len(taps.indices), math.prod(after))
        arrays = (
            np.ascontiguousarray(source, np.float32).reshape(
                shape[0], source.shape[axis], shape[2]
            ),
            np.ascontiguousarray(taps.indices, np.int64),
            np.ascontiguousarray(taps.weights, np.float32),
        )
        out = self._launch(
            loops.filter_along, _blocks(math.prod(shape)), shape, np.float32, *arrays
        )
        return out.reshape(*before, shape[1], *after)

    @_or_on_cpu
    def atom_distance(self, atoms: Array, matrix: Array, samples: Array) -> Array:
        return self._launch(
            loops.atom_distance,
            _blocks(samples.shape[1]),
            (13,),
            np.float64,
            atoms,
            matrix,
            samples,
        )
