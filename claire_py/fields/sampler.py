"""Trilinear values of a field that is whole on this rank."""

import numpy as np

from claire_py.fields.halo import Halo
from claire_py.fields.scatter import ScatterPlan
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, move_points
from claire_py.kernels.backend import backend_of, to_host
from claire_py.kernels.interpolation import Points
from claire_py.kernels.points import inside, map_points
from claire_py.runtime.world import ALONE


class Sampler:
    """Trilinear values of some channels, anywhere in the world."""

    def __init__(self, grid: Grid, channels: Array) -> None:
        self._grid, self._backend = grid, backend_of(channels)
        self._halo = Halo(Volume(grid, ALONE, channels).layout, periodic=False)
        self._padded = self._halo.pad(channels, np.float32)

    def on(self, grid: Grid, shifts: Array | None = None) -> tuple[Array, Array]:
        """Return the channels at a grid's nodes, plus `shifts`, and which of those are inside."""
        indices, to_index = self._backend.zeros((3, *grid.shape), np.float32), self._grid.to_index
        shifts = indices if shifts is None else self._backend.put(shifts)
        map_points(to_index, shifts, to_index @ grid.affine, indices)
        return self._values(indices), inside(indices, self._grid)

    def at(self, points: Array) -> Array:
        """Return the channels at points (n, 3), as rows on the host."""
        indices = move_points(self._grid.to_index, points).T[:, None, None]
        indices = self._backend.put(np.ascontiguousarray(indices, np.float32))
        return to_host(self._values(indices))[:, 0, 0].T

    def _values(self, indices: Array) -> Array:
        return ScatterPlan(self._halo, Points(indices)).sample(self._padded, order=1)
