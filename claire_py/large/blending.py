"""Joins the tiles' velocities into one, and stores what its flow adds to the coarse map."""

import functools
import math
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from claire_py import boxes
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Box, Grid, box_shape, last_axes, move_points
from claire_py.io.chunked import ChunkedFile, fill
from claire_py.io.raw import RawArray, Sparse
from claire_py.io.shared_writes import writes_directly
from claire_py.io.staging import explaining
from claire_py.kernels.arrays import copied, extremes
from claire_py.kernels.backend import CPU, Backend, to_host
from claire_py.large.chunks import surveyed
from claire_py.large.paged import Detail, DetailedMap, Paged
from claire_py.large.scratch import Scratch
from claire_py.large.tiling import Tiling
from claire_py.maps.composite import CompositeTransform
from claire_py.maps.deformation import Deformation
from claire_py.maps.det_bound import within
from claire_py.maps.displacement import Displacement, flow_of
from claire_py.runtime.world import ALONE

_UNIT = 1 / 512  # Voxels. Sixteen bits then reach 64.
_SHORT = np.dtype("<i2")
_STENCILS = 4  # Voxels that a flow feels beyond its path.
_SQUARINGS, _CALMINGS = 2, 8


def _short(voxels: Array) -> Array:
    voxels *= 1 / _UNIT
    return np.rint(voxels, out=voxels).clip(-32767, 32767, out=voxels).astype(_SHORT)


class TileStore:
    """Each tile's velocity, times its weights, in a file that begins with its greatest speed."""

    def __init__(self, tiling: Tiling, scratch: Scratch) -> None:
        self.tiling, self._folder = tiling, scratch.path("")

    def _path(self, tile: int) -> Path:
        return self._folder / f"tile{tile}"

    def _array(self, tile: int) -> RawArray:
        shape = (3, *box_shape(self.tiling.supports[tile]))
        return RawArray(self._path(tile), _SHORT.itemsize, shape, _SHORT)

    def has(self, tile: int) -> bool:
        return self._path(tile).exists()

    def keep(self, tile: int, velocity: Array | None) -> None:
        """velocity: on the tile's window."""
        values = np.zeros(0, _SHORT)
        if velocity is not None:
            own = boxes.within(self.tiling.supports[tile], self.tiling.window(tile))
            values = _short(velocity[last_axes(*own)] * self.tiling.weights(tile))
        with explaining(path := self._path(tile)):
            with open(path.with_suffix(".new"), "wb") as file:
                file.writelines((np.abs(values).max(initial=0).tobytes(), values.tobytes()))
                file.flush()
                os.fsync(file.fileno())
            os.replace(path.with_suffix(".new"), path)

    def speed(self, tile: int) -> float:
        return _UNIT * float(np.fromfile(self._path(tile), _SHORT, 1)[0])

    def read(self, tile: int, box: Box) -> Array:
        return self._array(tile)[(slice(None), *boxes.within(box, self.tiling.supports[tile]))]

    def discard(self) -> None:
        for tile in range(len(self.tiling.supports)):
            self._path(tile).unlink(missing_ok=True)


class BlendedVelocity:
    """The sum of the tiles' velocities, which is slowed down around any faults."""

    def __init__(self, store: TileStore, speeds: Array, backend: Backend = CPU) -> None:
        self._backend = backend
        self.grid, self._store, self._speeds = store.tiling.grid, store, speeds
        self._calmed = np.empty((0, 5))  # A node, a radius, and how much is taken away.

    def _moving(self, box: Box) -> list[int]:
        return [tile for tile in self._store.tiling.touching(box) if self._speeds[tile]]

    def reach(self, box: Box) -> int:
        """Return how far from a box the velocity matters to its flow, or 0 if nothing moves."""
        speeds = self._speeds[self._moving(boxes.grown(box, _STENCILS, self.grid.shape))]
        return math.ceil(speeds.max()) + _STENCILS if len(speeds) else 0

    def calm(self, nodes: Array, times: int) -> list[Box]:
        """Return the boxes in which the flow changes. times: how often this was done before."""
        # What is taken away must itself fade slowly enough not to fold.
        radius, share = 5.0 + 2 * times + 2 * self._speeds.max(), min(1.0, 0.3 + 0.2 * times)
        spots = np.c_[nodes, np.full((len(nodes), 2), (radius, share))]
        self._calmed = np.vstack([self._calmed, spots])
        around = radius + self._speeds.max() + _STENCILS
        return [boxes.box_of(node - around, node + around + 1) for node in nodes]

    def _velocity(self, box: Box) -> Array:
        total = np.zeros((3, *box_shape(box)), np.float32)
        for tile in self._moving(box):
            part = boxes.common(box, self._store.tiling.supports[tile]) or box
            total[last_axes(*boxes.within(part, box))] += self._store.read(tile, part)
        total *= _UNIT
        first, radii = boxes.corner(box), self._calmed[:, 3:4]
        near = np.abs(self._calmed[:, :3] - first - np.divide(box_shape(box), 2)) - radii
        spots = self._calmed[(near <= np.divide(box_shape(box), 2)).all(1)]
        taken = np.zeros(box_shape(box), np.float32)
        for *node, radius, share in spots:
            spot = boxes.box_of(np.floor(node - radius), np.ceil(node + radius) + 1)
            if part := boxes.common(spot, box) or ():
                steps = np.ix_(
                    *(np.arange(s.start, s.stop) - n for s, n in zip(part, node, strict=True))
                )
                beyond = (1.5 * np.sqrt(sum(step**2 for step in steps)) / radius - 0.5).clip(0, 1)
                here = taken[boxes.within(part, box)]
                np.maximum(here, share * np.cos(np.pi / 2 * beyond) ** 2, out=here)
        return total * (1 - taken) if len(spots) else total

    def flow(self, box: Box, inverse: bool) -> Array:
        """Return the displacement of a box's nodes, in voxels."""
        if not (reach := self.reach(box)):
            return self._backend.zeros((3, *box_shape(box)), np.float32)
        wider = boxes.grown(box, reach, self.grid.shape)
        velocity = Volume(self.grid.part(wider), ALONE, self._velocity(wider)).on(self._backend)
        field = flow_of(velocity, 1.0 if inverse else -1.0, _SQUARINGS)
        return copied(field.halo.inner(field.padded)[last_axes(*boxes.within(box, wider))])


class DetailWriter:
    """The files of what a blend adds to a coarse map, which is whole on every rank."""

    def __init__(self, grid: Grid, coarse: Deformation, region: Grid, scratch: Scratch) -> None:
        self._coarse, self._region, self._scratch = coarse, region, scratch
        field = coarse.displacement(region)
        # The inverse has its detail where the coarse map takes the tiles.
        far = np.abs(extremes(field.padded)).max(1) * field.grid.spacing
        margins = np.ceil(far / grid.spacing).astype(int)
        grids = grid, grid.window(-margins, grid.shape + 2 * margins)
        self._arrays = [
            RawArray(scratch.path(name), 0, (3, *one.shape), _SHORT)
            for name, one in zip(("detail", "inverse_detail"), grids, strict=True)
        ]
        there, back = (
            Detail(g, a, _UNIT, scratch) for g, a in zip(grids, self._arrays, strict=True)
        )
        self.map = DetailedMap(coarse, (there, back))

    def write(self, blend: BlendedVelocity, bound: float) -> tuple[int, float, float] | None:
        """Return how often it was slowed to hold det J, and det J's range; None if in vain."""
        world, changed = self._scratch.world, None
        with explaining(self._arrays[0].path), world.together():
            for array in self._arrays if world.leads else ():
                RawArray.created(array.path, b"", array.shape, _SHORT)
        field = self._coarse.displacement(self._region)
        composite = CompositeTransform([(field, self.map.details[0].paged)]).on(field.backend)
        for calmings in range(_CALMINGS):
            self._fill(0, functools.partial(_added, blend, field), changed)
            found = surveyed(
                composite, self._region, world, lambda d: (d < bound) | (d * bound > 1)
            )
            if within((found.low, found.high), bound):
                break
            changed = blend.calm(move_points(blend.grid.to_index, found.places), calmings)
        else:
            return None
        del field, composite
        back, grid = self._coarse.displacement(self._region, True), self.map.details[1].grid
        flow = Paged(blend.grid, lambda box: blend.flow(box, True), blend.grid.affine[:3, :3])
        flow, undo = flow.served_by(back.backend), CompositeTransform([(back,)], back.backend)
        self._fill(1, lambda box: flow.at(undo.indices(grid.part(box), blend.grid)), None)
        return calmings, found.low, found.high

    def _fill(self, which: int, make: Callable[[Box], Array], near: list[Box] | None) -> None:
        array, scratch = self._arrays[which], self._scratch
        chunked = ChunkedFile(Sparse(array), "czyx", boxes.compact_sides(array.shape[1:]))
        chunks, news = chunked.chunks(), scratch.reporting(("blending", "inverting")[which])
        if near is not None:
            chunks = [box for box in chunks if any(boxes.common(box, one) for one in near)]
        direct = writes_directly(array.path, scratch.world)
        with explaining(array.path):
            fill(
                chunked, chunks, lambda box: _short(to_host(make(box))), scratch.world, direct, news
            )
            with scratch.world.together(), open(array.path, "r+b") as file:
                os.fsync(file.fileno())


def _added(blend: BlendedVelocity, coarse: Displacement, box: Box) -> Array:
    """Return d(x) + C(x + d(x)) − C(x), for the blend's flow d and the coarse displacement C."""
    steps, grid = blend.flow(box, False), blend.grid
    if not steps.any():
        return steps
    margins = (blend.reach(box) + 1) * np.isin(range(3), grid.axes)
    fine = coarse.refined(
        grid.window(boxes.corner(box) - margins, box_shape(box) + 2 * margins), ALONE
    )
    steps += fine.after(steps.astype(fine.padded.dtype, copy=False), origin=margins)
    steps -= fine.halo.inner(fine.padded)[
        last_axes(*boxes.box_of(margins, margins + box_shape(box)))
    ]
    return steps
