"""The matrices and displacements that a point passes through, ready to be evaluated."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from claire_py import boxes
from claire_py.fields.layout import Layout
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.kernels import threads
from claire_py.kernels.arrays import copied
from claire_py.kernels.backend import CPU, Backend, backend_of, to_host
from claire_py.kernels.points import map_points
from claire_py.runtime.world import ALONE, World

_NOWHERE = np.zeros((4, 4))
_PARALLEL = 1e-5  # Voxels, across a whole grid.


class DisplacementField(Protocol):
    """A displacement. to_world: turns its values into the world's vectors."""

    @property
    def grid(self) -> Grid: ...

    @property
    def to_world(self) -> Array: ...

    def served_by(self, backend: Backend) -> "DisplacementField":
        """Return it with its values there."""

    def at(self, indices: Array) -> Array: ...

    def on(self, grid: Grid, world: World) -> Array:
        """Return it at this rank's nodes of a grid whose axes are parallel to its own."""


Component = Array | tuple[DisplacementField, ...] | Callable[[Array], Array]
"""A matrix; displacements that add up; or any function of points (n, 3)."""


def slabs(layout: Layout, backend: Backend = CPU) -> Iterator[tuple[slice, Array]]:
    """Yield runs of this rank's planes, as many on every rank, and their shift to grid indices.

    All the points of one may have to travel.
    """
    chunks = math.prod(layout.shape) // layout.world.size // (boxes.CHUNK * backend.appetite)
    count = max(1, min(-(-layout.shape[0] // layout.parts[0]), chunks))
    cuts = [layout.local_shape[0] * i // count for i in range(count + 1)]
    for first, last in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
        yield slice(first, last), homogeneous(shift=np.add(layout.origin, (first, 0, 0)))


def _parallel(own: Grid, grid: Grid) -> bool:
    steps = (own.to_index @ grid.affine)[:3, :3]
    askew = np.abs(steps - np.diag(steps.diagonal())) @ np.subtract(grid.shape, 1)
    return bool(askew.max() < _PARALLEL) and (grid.planar or not own.planar)


@dataclass
class _Places:
    """Points at nodes · (i, j, k, 1) + basis · steps. Small steps keep their digits."""

    nodes: Array
    basis: Array
    steps: Array

    def written(self, frame: Array, out: Array, less: Array = _NOWHERE) -> Array:
        return map_points(frame[:3, :3] @ self.basis, self.steps, frame @ self.nodes - less, out)

    def add(self, field: DisplacementField, values: Array) -> None:
        values = values.astype(self.steps.dtype, copy=False)
        share = np.linalg.solve(self.basis, field.to_world)
        map_points(share, values, _NOWHERE, self.steps, add=True)

    def follow(self, component: Component) -> None:
        if isinstance(component, np.ndarray):
            self.nodes, self.basis = component @ self.nodes, component[:3, :3] @ self.basis
        elif isinstance(component, tuple):
            room = np.empty_like(self.steps)
            found = [field.at(self.written(field.grid.to_index, room)) for field in component]
            for field, values in zip(component, found, strict=True):
                self.add(field, values)
        else:
            shape, steps = self.steps.shape, to_host(self.steps)
            nodes = move_points(self.nodes, np.indices(shape[1:]).reshape(3, -1).T)
            points = component(nodes + steps.reshape(3, -1).T @ self.basis.T)
            steps = (points - nodes).T.reshape(shape).astype(steps.dtype)
            self.basis, self.steps[...] = np.eye(3), backend_of(self.steps).put(steps)


@dataclass(frozen=True, eq=False)
class CompositeTransform:
    """Where its fields are spread over ranks, all of them must use it together."""

    components: Sequence[Component]
    backend: Backend = CPU

    def on(self, backend: Backend) -> "CompositeTransform":
        def moved(component: Component) -> Component:
            return (
                tuple(one.served_by(backend) for one in component)
                if isinstance(component, tuple)
                else component
            )

        return CompositeTransform(list(map(moved, self.components)), backend)

    def then(self, matrix: Array) -> "CompositeTransform":
        return CompositeTransform([*self.components, matrix], self.backend)

    def warp(self, grid: Grid, world: World = ALONE, dtype: DTypeLike = np.float32) -> Volume:
        """Return how far it moves each node, in the world."""
        return Volume(grid, world, self._through(grid, world, np.eye(4), grid.affine, dtype))

    def indices(self, grid: Grid, target: Grid) -> Array:
        """Return where in another grid it takes each node."""
        return self._through(grid, ALONE, target.to_index, _NOWHERE, np.float32)

    def _through(
        self, grid: Grid, world: World, frame: Array, less: Array, dtype: DTypeLike
    ) -> Array:
        layout = Layout.pencils(world, grid.shape)
        components = list(self.components)
        nodes = grid.affine
        while components and isinstance(components[0], np.ndarray):
            nodes = components.pop(0) @ nodes
        placed, shape = Grid(grid.shape, nodes), (3, *layout.local_shape)
        if (
            components
            and isinstance(first := components[0], tuple)
            and _parallel(first[0].grid, placed)
        ):
            # One axis after another is several times as fast as point by point.
            start = _Places(nodes, first[0].to_world, first[0].on(placed, world))
            for field in first[1:]:
                start.add(field, field.on(placed, world))
            components.pop(0)
        else:
            start = _Places(nodes, np.eye(3), threads.zeros(shape, dtype, self.backend))
        out, parts = start.steps, list(slabs(layout, self.backend))
        if all(isinstance(component, np.ndarray) for component in components):
            parts = [(slice(None), homogeneous(shift=layout.origin))]
        for planes, shift in parts:
            steps = out if len(parts) == 1 else copied(out[:, planes])
            places = _Places(nodes @ shift, start.basis, steps)
            for component in components:
                places.follow(component)
            places.written(frame, steps, less @ shift)
            if steps is not out:
                threads.copy(steps, out[:, planes])
        return out.astype(dtype, copy=False)

    def move(self, points: Array) -> Array:
        """Return the images of world points of shape (n, 3)."""
        for component in self.components:
            if isinstance(component, np.ndarray):
                points = move_points(component, points)
            elif isinstance(component, tuple):
                points = points + sum(_moves(field, points) for field in component)
            else:
                points = component(points)
        return points


def _moves(field: DisplacementField, points: Array) -> Array:
    indices = move_points(field.grid.to_index, points).T[:, None, None]
    return to_host(field.at(indices))[:, 0, 0].T @ field.to_world.T
