"""An image at halving resolutions, ready to be read through a map."""

import functools
from dataclasses import dataclass

import numpy as np

from claire_py.fields.filters import taps_between
from claire_py.fields.halo import Halo
from claire_py.fields.smoothing import extended, gaussian
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, homogeneous
from claire_py.kernels.arrays import limited, multiply, rescaled
from claire_py.kernels.backend import CPU, Backend, backend_of, to_host
from claire_py.kernels.filters import Taps, filter_along
from claire_py.kernels.interpolation import Points, interpolate
from claire_py.kernels.points import inside, map_points
from claire_py.runtime.world import ALONE

_FEWEST_VOXELS, _THINNEST = 20, 6  # Along the longest axis of the coarsest octave; along any.
_FIRST_BLUR, _BLUR = 0.6, 1.1  # Voxels. Central differences misjudge the slopes of a sharper image.
_MOSTLY = 0.8  # Of what is blurred into a voxel must be known, for it to count at all.


@dataclass(frozen=True, eq=False)
class Octave:
    """known: from 0 to 1, unless all voxels are."""

    grid: Grid
    values: Array
    known: Array | None = None

    @functools.cached_property
    def _halo(self) -> Halo:
        return Halo(Volume(self.grid, ALONE, self.values).layout, periodic=False)

    @functools.cached_property
    def _padded(self) -> Array:
        return self._halo.pad(self.values)

    def _read(self, padded: Array, indices: Array, order: int) -> Array:
        out = backend_of(padded).empty((1, *indices.shape[1:]), np.float32)
        interpolate(padded, self._halo.window(np.float32), Points(indices), out, order=order)
        return out[0]

    def on_host(self) -> tuple[Array, Array]:
        values = to_host(self.values)
        return values, np.ones_like(values) if self.known is None else to_host(self.known)

    def through(self, grid: Grid, matrix: Array, steps: Volume | None = None) -> "Octave":
        """Return it on a grid whose nodes move by `steps`, and then through the matrix.

        steps: on a parallel lattice, and in its cells.
        """
        backend, to_own = backend_of(self.values), self.grid.to_index @ matrix
        if steps is None:
            indices = backend.zeros((3, *grid.shape), np.float32)
        else:
            turned = np.tensordot((to_own @ steps.grid.affine)[:3, :3], steps.local, 1)
            indices = backend.put(turned.astype(np.float32))
            for axis, taps in _refining(steps.grid, grid):
                indices = filter_along(indices, axis - 3, taps)
        map_points(np.eye(4), indices, to_own @ grid.affine, indices)
        known = inside(indices, self.grid).astype(np.float32)
        if self.known is not None:
            multiply(known, self._read(self._halo.pad(self.known), indices, 1))
        return Octave(grid, self._read(self._padded, indices, 3), known)


def _refining(own: Grid, grid: Grid) -> list[tuple[int, Taps]]:
    places = (own.to_index @ grid.affine).round(9)
    return _refining_by(own.shape, grid.shape, tuple(places.ravel()))


@functools.lru_cache(maxsize=256)
def _refining_by(
    given: tuple[int, ...], wanted: tuple[int, ...], places: tuple[float, ...]
) -> list[tuple[int, Taps]]:
    """Filters within rows are the dearest, so they come first, where the array is smallest."""
    taps = taps_between(Grid(given, np.eye(4)), Grid(wanted, np.reshape(places, (4, 4))), 3)
    return [(axis, these) for axis, these in enumerate(taps) if these is not None][::-1]


def _halving(grid: Grid, size: float) -> Array:
    """Return each axis's step to an octave of about that spacing."""
    return np.where((1.4 * grid.spacing < size) & (np.array(grid.shape) >= 2 * _THINNEST), 2, 1)


def octave_grids(grid: Grid, count: int | None = None) -> list[Grid]:
    """Return them, the finest first. count: how many, if not all that are of use."""
    grids, size = [grid], 2 * grid.finest_spacing
    while len(grids) < count if count else grid.longest_side >= _FEWEST_VOXELS * size:
        steps, size = _halving(last := grids[-1], size), 2 * size
        shape = tuple((-(-np.array(last.shape) // steps)).tolist())
        grids.append(Grid(shape, last.affine @ homogeneous(np.diag(steps))))
    return grids


def octaves_of(
    grid: Grid,
    values: Array,
    known: Array | None = None,
    backend: Backend = CPU,
    count: int | None = None,
) -> list[Octave]:
    """Return an image on its `octave_grids`."""
    if known is not None and known.min() < 1:
        values = np.where(known > 0, values, extended(values, known > 0))
    else:
        known = None
    values, known = backend.put(values), None if known is None else backend.put(known)
    found, gain = list[Octave](), 1 / (1 - _MOSTLY)
    for own in octave_grids(grid, count):
        steps = 1 + np.less(own.shape, values.shape)
        sigmas = _BLUR * (steps > 1) if found else _FIRST_BLUR * own.finest_spacing / own.spacing
        values = gaussian(values, sigmas, steps)
        known = None if known is None else gaussian(known, sigmas, steps)
        sure = None if known is None else limited(rescaled(known, gain, 1 - gain), 0, 1)
        found.append(Octave(own, values, sure))
    return found
