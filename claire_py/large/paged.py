"""Displacements that stay in their files, read by fetching the boxes that the points fall in."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from claire_py import boxes
from claire_py.fields.filters import filtered_part, own_part, taps_between
from claire_py.fields.halo import Halo
from claire_py.fields.layout import Layout
from claire_py.fields.scatter import ScatterPlan
from claire_py.geometry import (
    Array,
    Box,
    Grid,
    Shape,
    box_shape,
    homogeneous,
    last_axes,
)
from claire_py.io.source import Sliceable, blaming
from claire_py.kernels import threads
from claire_py.kernels.arrays import contiguous, extremes
from claire_py.kernels.backend import CPU, Backend, to_host
from claire_py.kernels.interpolation import Points
from claire_py.kernels.points import blank_outside, counted_from
from claire_py.maps.composite import Component
from claire_py.maps.deformation import Change, Deformation, VelocityMap
from claire_py.maps.displacement import Displacement
from claire_py.runtime.world import ALONE, World

_MOST_FETCHED = 5 * boxes.CHUNK // 2
_WORTH_HALVING, _SAVING = boxes.CHUNK // 2, 0.7
_SKETCH = 8  # Points along each axis, by which to judge where to cut.
_CELL = 64


def _reach(indices: Array, shape: Shape, margin: int) -> Box:
    last = np.subtract(shape, 1)
    low, high = np.floor(extremes(indices).T).clip(0, last)
    return boxes.grown(boxes.box_of(low, high + 1), margin, shape)


def _halves(part: Box, axis: int) -> list[Box]:
    side = part[axis]
    middle = (side.start + side.stop) // 2
    cuts = slice(side.start, middle), slice(middle, side.stop)
    return [(*part[:axis], cut, *part[axis + 1 :]) for cut in cuts]


def pieces(
    indices: Array, shape: Shape, margin: int, part: Box | None = None
) -> Iterator[tuple[Box, Box]]:
    """Yield parts of a chunk of indices (3, ...), each with the box around them in that shape."""
    part = part or boxes.whole(indices.shape[1:])
    if not boxes.size(part):
        return

    def sketched(box: Box) -> int:
        few = (slice(s.start, s.stop, -(-(s.stop - s.start) // _SKETCH)) for s in box)
        return boxes.size(_reach(indices[last_axes(*few)], shape, margin))

    splits = [_halves(part, axis) for axis, n in enumerate(box_shape(part)) if n > 1]
    sizes = [sum(map(sketched, split)) for split in splits]
    uncut = sketched(part)
    wasteful = uncut > _WORTH_HALVING and min(sizes, default=uncut) < _SAVING * uncut
    if not splits or not (wasteful or uncut > _MOST_FETCHED):
        box = _reach(indices[last_axes(*part)], shape, margin)
        if not splits or boxes.size(box) <= _MOST_FETCHED:
            yield part, box
            return
    for half in splits[int(np.argmin(sizes))]:
        yield from pieces(indices, shape, margin, half)


@dataclass(frozen=True, eq=False)
class Paged:
    """A displacement, of which read(box) gives any part. Beyond its grid it repeats the edge.

    to_world: turns its values into the world's vectors. bounded: it is 0 beyond its grid instead.
    """

    grid: Grid
    read: Callable[[Box], Array]
    to_world: Array
    order: int = 3
    bounded: bool = False
    backend: Backend = CPU

    def served_by(self, backend: Backend) -> "Paged":
        return replace(self, backend=backend)

    def _fetch(self, box: Box) -> Array:
        return contiguous(self.backend.put(self.read(box)), np.float32)

    def at(self, indices: Array) -> Array:
        indices, order = self.backend.put(indices.astype(np.float32, copy=False)), None
        if indices.shape[1:3] == (1, 1):  # A list of points, which may lie anywhere.
            order = np.lexsort(to_host(indices)[::-1, 0, 0] // _CELL)
            indices = contiguous(indices[..., order])
        out = self.backend.zeros(indices.shape, np.float32)
        for part, box in pieces(indices, self.grid.shape, 2):
            if (chunk := self._fetch(box)).any():
                halo = Halo(Layout.pencils(ALONE, box_shape(box)), periodic=False)
                plan = ScatterPlan(halo, Points(counted_from(box, indices[last_axes(*part)])))
                out[last_axes(*part)] = plan.sample(halo.pad(chunk), order=self.order)
        if self.bounded:
            blank_outside(indices, self.grid, out, 0)
        return out if order is None else contiguous(out[..., np.argsort(order)])

    def on(self, grid: Grid, world: World) -> Array:
        """Return it at this rank's nodes of a grid whose axes are parallel to its own."""
        grid = own_part(grid, world)
        density = max(1, math.prod((grid.spacing / self.grid.spacing)[self.grid.axes]))
        if 0 < density * grid.size <= _MOST_FETCHED:
            return self._on(grid)
        out = self.backend.empty((3, *grid.shape), np.float32)
        sides = boxes.row_sides(
            np.maximum(grid.shape, 1).tolist(), math.ceil(boxes.CHUNK / density)
        )
        for box in boxes.cut(boxes.whole(grid.shape), sides):
            threads.copy(self._on(grid.part(box)), out[last_axes(*box)])
        return out

    def _on(self, grid: Grid) -> Array:
        places = self.grid.to_index @ grid.affine
        first = np.rint(places[:3, 3])
        if self.bounded and np.allclose(places, homogeneous(shift=first), 0, 1e-6):
            wanted = boxes.box_of(first, first + grid.shape)
            values = self.backend.zeros((3, *grid.shape), np.float32)
            if part := boxes.common(wanted, boxes.whole(self.grid.shape)):
                values[last_axes(*boxes.within(part, wanted))] = self.backend.put(self.read(part))
            return values
        values = filtered_part(self._fetch, taps_between(self.grid, grid, self.order))
        for axis in self.grid.axes if self.bounded else ():
            along = places[axis, 3] + places[axis, axis] * np.arange(grid.shape[axis])
            beyond = np.flatnonzero((along < -0.5) | (along >= self.grid.shape[axis] - 0.5))
            if len(beyond):
                values[last_axes(beyond, *[slice(None)] * (2 - axis))] = 0
        return values


class Detail(NamedTuple):
    """A displacement that stays in its file, as whole numbers of `unit` voxels.

    keeper: has the file removed when it is itself.
    """

    grid: Grid
    array: Sliceable
    unit: float
    keeper: object = None

    def read(self, box: Box) -> Array:
        with blaming(getattr(self.array, "path", "the result"), "a claire-py result"):
            return np.asarray(self.array[(slice(None), *box)])

    @property
    def paged(self) -> Paged:
        return Paged(self.grid, self.read, self.unit * self.grid.affine[:3, :3], bounded=True)


@dataclass(frozen=True, eq=False)
class DetailedMap(Deformation):
    """A coarse map that is whole on every rank, and what tiles add to it and to its inverse."""

    coarse: Deformation
    details: tuple[Detail, Detail]

    @property
    def flows(self) -> tuple[VelocityMap, ...]:
        return self.coarse.flows

    def changed(self, change: Change) -> "DetailedMap":
        return DetailedMap(self.coarse.changed(change), self.details)

    def replicated(self) -> "DetailedMap":
        return self

    def evaluated(self, region: Grid, inverse: bool) -> Displacement:
        return self.coarse.evaluated(region, inverse)

    def component(self, region: Grid, inverse: bool) -> Component:
        return self.displacement(region, inverse), self.details[inverse].paged
