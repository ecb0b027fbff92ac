"""The coarse lattice that holds an image's velocity, and the modes in which it is solved for."""

import functools
import math

import numpy as np

from claire_py.fields.filters import interpolation
from claire_py.fields.sampler import Sampler
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.maps.deformation import VelocityMap
from claire_py.maps.displacement import flow_of
from claire_py.runtime.world import ALONE

_MOST_NODES = {2: 1100, 3: 20_000}
_CLOSEST_NODES = 6.0  # Voxels.
_FEWEST_NODES = 3  # Along an axis: two for its linear modes, and one that bends.
_LONGEST_STEP = 0.25  # Of a cell, for the midpoint step of a flow.
_MOST_SQUARINGS = 5


@functools.lru_cache(maxsize=64)
def _beam_modes(n: int) -> Array:
    """Return orthonormal columns: a constant, a slope, and then ever shorter waves.

    They are the modes of a free beam. Cosines would need all of theirs for a mere stretch.
    """
    bending = np.diff(np.eye(n), 2, axis=0)
    modes = np.linalg.eigh(bending.T @ bending)[1]
    modes[:, :2] = np.linalg.qr(np.vander(np.arange(n), 2, increasing=True))[0]
    return (modes * np.sign(modes[-1])).astype(np.float32)


def along_axes(array: Array, matrices: list[Array]) -> Array:
    """Apply a matrix along each of the last three axes."""
    first, second, third = matrices
    array = second @ (array.reshape(-1, array.shape[-1]) @ third.T).reshape(*array.shape[:-1], -1)
    if first.size > 1:
        flat = first @ array.reshape(*array.shape[:-2], -1)
        array = flat.reshape(*flat.shape[:-1], *array.shape[-2:])
    return array


class ControlLattice:
    """Its nodes span a grid. A vector has a component for each axis that things can move along.

    unit: of the vectors' length, which is the grid's finest spacing.
    waves: the periods that each mode has across the longest side.
    """

    def __init__(self, region: Grid) -> None:
        self.region, self.axes, self.unit = region, region.axes, region.finest_spacing
        sides = np.subtract(region.shape, 1) * region.spacing
        room = sides[self.axes].prod() / _MOST_NODES[len(self.axes)]
        apart = max(room ** (1 / len(self.axes)), _CLOSEST_NODES * self.unit)
        counts = np.minimum(np.maximum(_FEWEST_NODES, np.rint(sides / apart) + 1), region.shape)
        steps = np.subtract(region.shape, 1).clip(1) / (counts - 1).clip(1)
        shape = tuple(map(int, counts))
        self.grid = Grid(shape, region.affine @ homogeneous(np.diag(steps)))
        self.shape = (len(self.axes), *shape)
        self._modes = [_beam_modes(n) if n > 1 else np.ones((1, 1), np.float32) for n in shape]
        self._back = [np.ascontiguousarray(modes.T) for modes in self._modes]
        periods = [
            (np.arange(n) - 0.5).clip(0) / 2 * sides.max() / (side or 1)
            for n, side in zip(shape, sides, strict=True)
        ]
        self.waves = np.sqrt(sum(one**2 for one in np.ix_(*periods)))
        self._cells = (self.unit / self.grid.spacing[self.axes]).reshape(-1, 1, 1, 1)

    def zeros(self) -> Array:
        return np.zeros(self.shape, np.float32)

    def to_modes(self, values: Array) -> Array:
        return along_axes(values, self._back)

    def to_nodes(self, coefficients: Array) -> Array:
        return along_axes(coefficients, self._modes)

    @functools.cached_property
    def points(self) -> Array:
        """Of its nodes in the world, of shape (n, 3)."""
        return move_points(self.grid.affine, np.indices(self.grid.shape).reshape(3, -1).T)

    def from_world(self, vectors: Array) -> Array:
        """Return the world's vectors at `points` as a field."""
        cells = (self.grid.to_index[:3, :3] @ vectors.T)[self.axes].reshape(self.shape)
        return (cells / self._cells).astype(np.float32)

    def in_cells(self, values: Array) -> Volume:
        """Return a field with three components, in the lattice's own steps."""
        cells = np.zeros((3, *self.grid.shape), np.float32)
        cells[self.axes] = values * self._cells
        return Volume(self.grid, ALONE, cells)

    def deformation(self, modes: Array) -> VelocityMap:
        """Return the map that moves points along a velocity."""
        cells = self.in_cells(-self.to_nodes(modes))
        return VelocityMap(cells, squarings=_squarings(cells))

    def flow(self, velocity: Array) -> Volume:
        """Return how far it moves the nodes, as `in_cells` does."""
        field = flow_of(cells := self.in_cells(velocity), 1.0, _squarings(cells))
        return cells.holding(np.ascontiguousarray(field.halo.inner(field.padded)))

    def moved(self, modes: Array) -> Array:
        """Return where it takes the `points`."""
        steps = self.flow(self.to_nodes(modes)).local.reshape(3, -1)
        return self.points + steps.T @ self.grid.affine[:3, :3].T

    def rigid_part(self, ends: Array, weights: Array) -> Array:
        """Return the turn and shift that take the `points` nearest to these."""
        return nearest_rigid(self.points, ends, weights, self.grid)

    def bending(self, ends: Array, weights: Array) -> float:
        """Return how far they lie from where that takes them, in the mean."""
        misses = ends - move_points(self.rigid_part(ends, weights), self.points)
        return float(np.average(np.linalg.norm(misses, axis=1), weights=weights.ravel() + 1e-12))

    def taken_from(self, other: "ControlLattice", modes: Array, matrix: Array) -> Array:
        """Return the modes of a velocity on another lattice, to whose space the matrix leads."""
        cells = other.in_cells(other.to_nodes(modes))
        vectors = Sampler(other.grid, cells.local).at(move_points(matrix, self.points))
        back = np.linalg.solve(matrix, other.grid.affine)[:3, :3]
        return self.to_modes(self.from_world(vectors @ back.T))

    def weights_at(self, grid: Grid, order: int) -> list[Array]:
        """Return the matrices that interpolate the nodes' values on a parallel grid."""
        places = self.grid.to_index @ grid.affine
        return [
            _weights(n, m, float(places[axis, 3]), float(places[axis, axis]), order)
            for axis, (n, m) in enumerate(zip(self.grid.shape, grid.shape, strict=True))
        ]


def _squarings(cells: Volume) -> int:
    steps = float(np.abs(cells.local).max()) / _LONGEST_STEP
    return min(_MOST_SQUARINGS, math.ceil(math.log2(max(1.0, steps))))


@functools.lru_cache(maxsize=512)
def _weights(n: int, count: int, first: float, step: float, order: int) -> Array:
    matrix = np.zeros((count, n), np.float32)
    if (taps := interpolation(n, first + step * np.arange(count), order)) is None:
        return matrix + 1
    np.add.at(matrix, (np.arange(count)[:, None], taps.indices), taps.weights)
    return matrix


def nearest_rigid(starts: Array, ends: Array, weights: Array, grid: Grid) -> Array:
    """Return the turn and shift along a grid's axes that best take points (n, 3) to others."""
    weights, spanned = weights.ravel() + 1e-12, grid.directions[:, grid.axes]
    here, there = (np.average(points, 0, weights) for points in (starts, ends))
    left, _, right = np.linalg.svd(
        ((ends - there) @ spanned).T * weights @ (starts - here) @ spanned
    )
    left[:, -1] *= np.linalg.det(left @ right)
    linear = np.eye(3) + spanned @ (left @ right - np.eye(len(left))) @ spanned.T
    return homogeneous(linear, there - linear @ here)
