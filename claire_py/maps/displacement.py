"""A displacement at the nodes of a grid: how it is read, integrated and inverted."""

import math
from dataclasses import dataclass, replace

import numpy as np

from claire_py.fields.filters import filtered_part, own_part, taps_between
from claire_py.fields.halo import Halo
from claire_py.fields.layout import Layout
from claire_py.fields.scatter import ScatterPlan
from claire_py.fields.volume import Volume, filter_separably
from claire_py.geometry import Array, Box, Grid, last_axes
from claire_py.kernels import stencils
from claire_py.kernels.arrays import contiguous, copied
from claire_py.kernels.backend import Backend, backend_of, to_host
from claire_py.kernels.interpolation import Points
from claire_py.kernels.points import map_points
from claire_py.kernels.vectors import combine
from claire_py.runtime.world import World

_MOST_NEWTON_STEPS = 40
_AT_ONCE = 1 << 16
_CLOSE, _PROBE = 1e-3, 0.05  # Voxels.


@dataclass(frozen=True, eq=False)
class Displacement:
    """u in voxels of `grid`, with ghost layers. Beyond the grid it repeats the edge, or wraps."""

    grid: Grid
    halo: Halo
    padded: Array

    @property
    def to_world(self) -> Array:
        return self.grid.affine[:3, :3]

    @property
    def backend(self) -> Backend:
        return backend_of(self.padded)

    def served_by(self, backend: Backend) -> "Displacement":
        return self if backend is self.backend else replace(self, padded=backend.put(self.padded))

    def at(self, indices: Array, order: int = 3) -> Array:
        indices = self.backend.put(contiguous(indices, self.padded.dtype))
        return ScatterPlan(self.halo, Points(indices)).sample(self.padded, order=order)

    def on(self, grid: Grid, world: World) -> Array:
        """Return u at this rank's nodes of a grid whose axes are parallel to its own."""
        layout, inner = self.halo.layout, self.halo.inner(self.padded)
        edge = "wrap" if self.halo.periodic else "clamp"
        if layout.world.size > 1:
            return filter_separably(layout, inner, taps_between(self.grid, grid, 3, edge))
        if not (grid := own_part(grid, world)).size:
            return self.backend.empty((3, *grid.shape), inner.dtype)

        def read(box: Box) -> Array:
            return copied(inner[last_axes(*box)])

        return filtered_part(read, taps_between(self.grid, grid, 3, edge))

    def between(self, indices: Array, order: int = 3) -> Array:
        """Return u on the host, at a list of indices, of shape (3, n)."""
        return to_host(self.at(indices[:, None, None], order))[:, 0, 0]

    def after(
        self, offsets: Array, scale: float = 1.0, order: int = 3, origin: Array | None = None
    ) -> Array:
        """Return u at nodes plus scale · offsets. origin: the first node, if not this rank's."""
        first = self.halo.layout.origin if origin is None else tuple(origin.tolist())
        plan = ScatterPlan(self.halo, Points(offsets, scale, first))
        return plan.sample(self.padded, order=order)

    def refined(self, grid: Grid, world: World) -> "Displacement":
        """Return it on a grid whose axes are parallel to its own, and in that one's voxels."""
        halo = Halo(Layout.pencils(world, grid.shape), self.halo.periodic)
        values = self.on(grid, world)
        map_points(grid.to_index[:3, :3] @ self.to_world, values, np.zeros((4, 4)), values)
        return Displacement(grid, halo, halo.pad(values))

    def holding(self, local: Array) -> "Displacement":
        return Displacement(self.grid, self.halo, self.halo.pad(self.backend.put(local)))


def jacobian_determinant(halo: Halo, padded: Array, to_index: Array) -> Array:
    """Return det J by central differences, one-sided at the grid's faces."""
    out = backend_of(padded).empty(halo.layout.local_shape, padded.dtype)
    stencils.determinant(padded, to_index[:3, :3], halo.ends, out)
    return out


def flow_of(velocity: Volume, time: float, squarings: int, periodic: bool = False) -> Displacement:
    """Take one midpoint step along a velocity, in voxels, and square it."""
    halo, dt = Halo(velocity.layout, periodic), time / 2**squarings
    field = Displacement(velocity.grid, halo, halo.pad(velocity.local))
    total = field.after(velocity.local, dt / 2)
    del velocity
    combine(dt, total, 0, total, total)
    for _ in range(squarings):
        halo.pad(total, out=field.padded)
        combine(1, total, 1, field.after(total), total)
    halo.pad(total, out=field.padded)
    return field


def _in_runs(field: Displacement, count: int) -> list[slice]:
    """Return as many on every rank, since Newton's method takes much memory for each point."""
    most = int(field.halo.layout.world.max(count))
    return [slice(min(i, count), min(i + _AT_ONCE, count)) for i in range(0, most, _AT_ONCE)]


def inverted(field: Displacement) -> Displacement:
    layout = field.halo.layout
    steps = np.empty((3, math.prod(layout.local_shape)), field.padded.dtype)
    for run in _in_runs(field, steps.shape[1]):
        places = np.unravel_index(np.arange(run.start, run.stop), np.maximum(layout.local_shape, 1))
        nodes = np.array(places) + np.c_[list(layout.origin)]
        steps[:, run] = _solved(field, nodes, 3) - nodes
    return field.holding(steps.reshape(3, *layout.local_shape))


def preimages(field: Displacement, targets: Array, order: int = 3) -> Array:
    """Solve y + u(y) = target for this rank's indices (3, n), by Newton's method."""
    found = np.empty(targets.shape)
    for run in _in_runs(field, targets.shape[1]):
        found[:, run] = _solved(field, targets[:, run], order)
    return found


def _solved(field: Displacement, targets: Array, order: int) -> Array:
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
