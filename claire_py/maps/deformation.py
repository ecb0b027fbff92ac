"""Smooth maps of the world, x → x + u(x), from velocities, B-spline coefficients or samples."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from claire_py.fields.filters import cubic_bspline
from claire_py.fields.halo import Halo
from claire_py.fields.volume import Volume
from claire_py.geometry import Grid, move_points
from claire_py.kernels.backend import Backend
from claire_py.kernels.filters import Taps
from claire_py.kernels.vectors import combine
from claire_py.maps.composite import Component
from claire_py.maps.displacement import Displacement, flow_of, inverted

SQUARINGS = 4
_MOST_FINER = 4

Change = Callable[[Volume], Volume]


@dataclass(frozen=True, eq=False)
class Deformation(ABC):
    _last: dict[tuple[Grid, bool], Displacement] = field(
        default_factory=dict, init=False, repr=False
    )

    @property
    def flows(self) -> "tuple[VelocityMap, ...]":
        """The maps of velocities that it is made of, in order."""
        return ()

    @property
    def voxels(self) -> int:
        """Of the largest field that it holds."""
        return max(flow.velocity.grid.size for flow in self.flows)

    @abstractmethod
    def evaluated(self, region: Grid, inverse: bool) -> Displacement:
        """Return the map or its inverse, for use within `region`."""

    @abstractmethod
    def changed(self, change: Change) -> "Deformation":
        """Return the same map, with each of its fields held in another way."""

    @property
    def backend(self) -> Backend:
        return self.flows[0].velocity.backend

    def on(self, backend: Backend) -> "Deformation":
        return self if backend is self.backend else self.changed(lambda field: field.on(backend))

    def reversed(self) -> "Deformation":
        """Return the inverse of one that is made of flows."""
        copies = {flow: replace(flow, time=-flow.time) for flow in dict.fromkeys(self.flows)}
        steps = tuple(copies[flow] for flow in self.flows[::-1])
        return steps[0] if len(steps) == 1 else ComposedMap(steps)

    def replicated(self) -> "Deformation":
        """Return it whole on every rank."""
        return self.changed(Volume.replicated)

    def displacement(self, region: Grid, inverse: bool = False) -> Displacement:
        """As `evaluated`. The last one is kept until `release`."""
        if (region, inverse) not in self._last:
            self.release()
            self._last[region, inverse] = self.evaluated(region, inverse)
        return self._last[region, inverse]

    def release(self) -> None:
        self._last.clear()

    def component(self, region: Grid, inverse: bool) -> Component:
        return (self.displacement(region, inverse),)


@dataclass(frozen=True, eq=False)
class VelocityMap(Deformation):
    """The map that carries an image along a stationary velocity, in voxels, for `time`.

    Unless `periodic`, the velocity fades to zero beyond its grid.
    """

    velocity: Volume
    time: float = 1.0
    periodic: bool = False
    squarings: int = SQUARINGS

    @property
    def flows(self) -> "tuple[VelocityMap, ...]":
        return (self,)

    def changed(self, change: Change) -> "VelocityMap":
        return replace(self, velocity=change(self.velocity))

    def evaluated(self, region: Grid, inverse: bool) -> Displacement:
        return flow_of(
            self.velocity if self.periodic else self._extended(region),
            self.time if inverse else -self.time,
            self.squarings,
            self.periodic,
        )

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


def thinned_velocity(velocity: Volume, most: int) -> Volume:
    """As `Volume.thinned`, and in the voxels of the thinned grid."""
    thin = velocity.thinned(most)
    return thin.holding(
        thin.local * np.float32(velocity.grid.finest_spacing / thin.grid.finest_spacing)
    )


@dataclass(frozen=True, eq=False)
class ComposedMap(Deformation):
    """Flows in a row, whose grids are parallel. They are composed on the lattice of the finest."""

    steps: tuple[VelocityMap, ...]

    @property
    def flows(self) -> tuple[VelocityMap, ...]:
        return self.steps

    def changed(self, change: Change) -> "ComposedMap":
        copies = {step: step.changed(change) for step in dict.fromkeys(self.steps)}
        return ComposedMap(tuple(copies[step] for step in self.steps))

    def evaluated(self, region: Grid, inverse: bool) -> Displacement:
        fields = {step: step.evaluated(region, inverse) for step in dict.fromkeys(self.steps)}
        first, *others = self.steps[:: -1 if inverse else 1]
        lattice, world = min(fields.values(), key=_voxel).grid, first.velocity.world
        if not first.periodic:
            corners = move_points(
                lattice.to_index, np.vstack([f.grid.corners for f in fields.values()])
            )
            low, high = np.floor(corners.min(0) + 1e-3), np.ceil(corners.max(0) - 1e-3)
            lattice = lattice.window(low, high - low + 1)
        for step, one in fields.items():
            if step is first or not np.allclose(one.grid.spacing, lattice.spacing, atol=0):
                fields[step] = one.refined(lattice, world)
        start = fields[first]
        total = start.on(lattice, world)
        corner = move_points(lattice.affine, np.array(start.halo.layout.origin))
        for one in map(fields.__getitem__, others):
            origin = np.rint(move_points(one.grid.to_index, corner)).astype(int)
            combine(1, total, 1, one.after(total, origin=origin), total)
        start.halo.pad(total, out=start.padded)
        return start


def _voxel(field: Displacement) -> float:
    return float(field.grid.spacing.prod())


@dataclass(frozen=True, eq=False)
class SplineMap(Deformation):
    """A cubic B-spline displacement, whose coefficients are in voxels of their own grid."""

    coefficients: Volume

    @property
    def voxels(self) -> int:
        return _MOST_FINER**3 * self.coefficients.grid.size

    @property
    def backend(self) -> Backend:
        return self.coefficients.backend

    def changed(self, change: Change) -> "SplineMap":
        return SplineMap(change(self.coefficients))

    def evaluated(self, region: Grid, inverse: bool) -> Displacement:
        grid = self.coefficients.grid
        finer = int(np.clip(round(grid.finest_spacing / region.finest_spacing), 1, _MOST_FINER))
        shape = [n if n == 1 else finer * n for n in grid.shape]
        taps = [_spline_taps(n, finer) for n in grid.shape]
        samples = self.coefficients.filtered(taps, grid.resized(shape))
        halo = Halo(samples.layout, periodic=False)
        field = Displacement(samples.grid, halo, halo.pad(finer * samples.local))
        return inverted(field) if inverse else field


def _spline_taps(n: int, finer: int) -> Taps | None:
    positions = np.arange(n * finer)[:, None] / finer
    indices = np.floor(positions).astype(int) + np.arange(-1, 3)
    return Taps(indices.clip(0, n - 1), cubic_bspline(positions - indices)) if n > 1 else None


@dataclass(frozen=True, eq=False)
class FieldMap(Deformation):
    """A displacement at the nodes of its own grid, in its voxels."""

    steps: Volume

    @property
    def voxels(self) -> int:
        return self.steps.grid.size

    @property
    def backend(self) -> Backend:
        return self.steps.backend

    def changed(self, change: Change) -> "FieldMap":
        return FieldMap(change(self.steps))

    def evaluated(self, region: Grid, inverse: bool) -> Displacement:
        halo = Halo(self.steps.layout, periodic=False)
        field = Displacement(self.steps.grid, halo, halo.pad(self.steps.local))
        return inverted(field) if inverse else field
