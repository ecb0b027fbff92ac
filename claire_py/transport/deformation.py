"""Smooth maps of the world, x → x + u(x), from velocities, B-spline coefficients or samples."""

import math
from dataclasses import dataclass, field

import numpy as np

from claire_py.geometry import Array, Grid, move_points
from claire_py.kernels import stencils
from claire_py.kernels.filters import Taps
from claire_py.kernels.interpolation import Points
from claire_py.kernels.points import map_points
from claire_py.kernels.vectors import combine
from claire_py.parallel.halo import Halo
from claire_py.parallel.scatter import ScatterPlan
from claire_py.parallel.volume import Volume
from claire_py.spectral.taps import cubic_bspline

_SQUARINGS = 4
_MOST_NEWTON_STEPS = 40
_CLOSE, _PROBE = 1e-3, 0.05  # Voxels.


@dataclass(frozen=True, eq=False)
class Displacement:
    """u in voxels of `grid`, with ghost layers. Beyond the grid it repeats the edge, or wraps."""

    grid: Grid
    halo: Halo
    padded: Array

    def at(self, indices: Array, order: int = 3) -> Array:
        return ScatterPlan(self.halo, Points(indices)).sample(self.padded, order=order)

    def between(self, indices: Array, order: int = 3) -> Array:
        """Return u at a list of indices, of shape (3, n)."""
        row = np.ascontiguousarray(indices[:, None, None], self.padded.dtype)
        return self.at(row, order)[:, 0, 0]

    def after(self, offsets: Array, scale: float = 1.0, order: int = 3) -> Array:
        """Return u at this rank's nodes plus scale · offsets, which may have ghost layers."""
        nodes = np.c_[np.eye(3), self.halo.layout.origin]
        indices = np.empty((3, *self.halo.layout.local_shape), self.padded.dtype)
        return self.at(map_points(scale * np.eye(3), offsets, nodes, indices), order)

    def holding(self, block: Array) -> "Displacement":
        return Displacement(self.grid, self.halo, self.halo.pad(block))


def jacobian_determinant(halo: Halo, padded: Array, to_index: Array) -> Array:
    """Return det J by central differences, one-sided at the grid's faces."""
    out = np.empty(halo.layout.local_shape, padded.dtype)
    stencils.determinant(padded, to_index[:3, :3], halo.ends, out)
    return out


@dataclass(frozen=True, eq=False)
class VelocityMap:
    """The map that carries an image along a stationary velocity, in voxels, for `time`.

    Unless `periodic`, the velocity fades to zero beyond its grid.
    """

    velocity: Volume
    time: float = 1.0
    periodic: bool = False
    _last: dict[tuple[Grid, bool], Displacement] = field(default_factory=dict, repr=False)

    def displacement(self, region: Grid, inverse: bool = False) -> Displacement:
        """Return the map or its inverse, for use within `region`. The last one is kept."""
        if (region, inverse) not in self._last:
            self._last.clear()
            self._last[region, inverse] = self._integrated(region, inverse)
        return self._last[region, inverse]

    def _integrated(self, region: Grid, inverse: bool) -> Displacement:
        """Take one midpoint step, and square it."""
        velocity = self.velocity if self.periodic else self._extended(region)
        halo = Halo(velocity.layout, self.periodic)
        field = Displacement(velocity.grid, halo, halo.pad(velocity.block))
        del velocity
        dt = (self.time if inverse else -self.time) / 2**_SQUARINGS
        total = field.after(field.padded, dt / 2)
        combine(dt, total, 0, total, total)
        for _ in range(_SQUARINGS):
            field = field.holding(total)
            combine(1, total, 1, field.after(total), total)
        return field.holding(total)

    def _extended(self, region: Grid) -> Volume:
        grid = self.velocity.grid
        speed = max(np.abs(self.velocity.range())) * abs(self.time)
        fade = max(8.0, 2.5 * speed)
        corners = move_points(grid.to_index, region.corners)
        starts, shape, taps = np.zeros(3, int), list(grid.shape), [None] * 3
        for axis in grid.axes:
            n, (low, high) = grid.shape[axis], (corners[:, axis].min(), corners[:, axis].max())
            first = math.floor(np.clip(low - 2, -fade, 0))
            indices = np.arange(first, n + math.ceil(np.clip(high + 3 - n, 0, fade)))
            beyond = np.abs(indices - indices.clip(0, n - 1)) / fade
            weights = np.cos(np.pi / 2 * beyond.clip(0, 1)) ** 2
            starts[axis], shape[axis] = first, len(indices)
            taps[axis] = Taps(indices.clip(0, n - 1)[:, None], weights[:, None])  # type: ignore[call-overload]
        return self.velocity.filtered(taps, grid.window(starts, shape))


@dataclass(frozen=True, eq=False)
class SplineMap:
    """A cubic B-spline displacement, whose coefficients are in voxels of their own grid."""

    coefficients: Volume

    def displacement(self, region: Grid, inverse: bool = False) -> Displacement:
        grid = self.coefficients.grid
        finer = int(np.clip(round(grid.finest_spacing / region.finest_spacing), 1, 4))
        shape = [n if n == 1 else finer * n for n in grid.shape]
        taps = [_spline_taps(n, finer) for n in grid.shape]
        samples = self.coefficients.filtered(taps, grid.resized(shape))
        halo = Halo(samples.layout, periodic=False)
        field = Displacement(samples.grid, halo, halo.pad(finer * samples.block))
        return _inverted(field) if inverse else field


def _spline_taps(n: int, finer: int) -> Taps | None:
    positions = np.arange(n * finer)[:, None] / finer
    indices = np.floor(positions).astype(int) + np.arange(-1, 3)
    return Taps(indices.clip(0, n - 1), cubic_bspline(positions - indices)) if n > 1 else None


@dataclass(frozen=True, eq=False)
class FieldMap:
    """A displacement at the nodes of its own grid, in its voxels."""

    steps: Volume

    def displacement(self, region: Grid, inverse: bool = False) -> Displacement:
        halo = Halo(self.steps.layout, periodic=False)
        field = Displacement(self.steps.grid, halo, halo.pad(self.steps.block))
        return _inverted(field) if inverse else field


def _inverted(field: Displacement) -> Displacement:
    layout = field.halo.layout
    nodes = np.indices(layout.local_shape).reshape(3, -1) + np.c_[list(layout.origin)]
    steps = (preimages(field, nodes) - nodes).astype(field.padded.dtype)
    return field.holding(steps.reshape(3, *layout.local_shape))


def preimages(field: Displacement, targets: Array, order: int = 3) -> Array:
    """Solve y + u(y) = target for this rank's indices (3, n), by Newton's method."""
    found, world = targets - field.between(targets, order).astype(float), field.halo.layout.world
    misses = found + field.between(found, order) - targets
    lengths, open_ = np.ones(found.shape[1]), np.arange(found.shape[1])
    for _ in range(_MOST_NEWTON_STEPS):
        open_ = open_[np.abs(misses[:, open_]).max(0) > _CLOSE]
        if not world.max(len(open_)):
            break
        here, miss = found[:, open_], misses[:, open_]
        steps = miss + targets[:, open_] - here
        probes = [field.between(here + _PROBE * axis[:, None], order) for axis in np.eye(3)]
        slopes = np.eye(3) + ((np.array(probes) - steps) / _PROBE).T
        slopes[np.linalg.det(slopes) < 1e-3] = np.eye(3)  # A fold points nowhere.
        trial = here - lengths[open_] * np.linalg.solve(slopes, miss.T[..., None])[..., 0].T
        left = trial + field.between(trial, order) - targets[:, open_]
        better = (left**2).sum(0) < (miss**2).sum(0)
        found[:, open_[better]], misses[:, open_[better]] = trial[:, better], left[:, better]
        lengths[open_] = np.where(better, 1, lengths[open_] / 2)
    return found


Deformation = VelocityMap | SplineMap | FieldMap
