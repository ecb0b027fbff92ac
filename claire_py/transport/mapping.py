"""The whole map from fixed to moving space, and resampling through it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import DTypeLike

from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.kernels import threads
from claire_py.kernels.interpolation import Points
from claire_py.kernels.points import map_points
from claire_py.parallel.halo import Halo
from claire_py.parallel.layout import Layout
from claire_py.parallel.scatter import ScatterPlan, nearest
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import World
from claire_py.transport.deformation import (
    Deformation,
    Displacement,
    VelocityMap,
    jacobian_determinant,
)

_SLAB = 1 << 20  # Points at a time: all of them may have to travel.


def _slabs(layout: Layout) -> Iterator[tuple[slice, Array]]:
    """Yield runs of this rank's planes, as many on every rank, and their shift to grid indices."""
    count = max(
        1,
        min(
            -(-layout.shape[0] // layout.parts[0]),
            math.prod(layout.shape) // layout.world.size // _SLAB,
        ),
    )
    cuts = [layout.local_shape[0] * i // count for i in range(count + 1)]
    for first, last in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
        yield slice(first, last), homogeneous(shift=np.add(layout.origin, (first, 0, 0)))


@dataclass(frozen=True, eq=False)
class Mapping:
    """A fixed point passes through the deformations, in order, and then through the matrix.

    region: the fixed grid, within which the deformations are needed.
    """

    world: World
    region: Grid
    matrix: Array
    deformations: tuple[Deformation, ...] = ()
    _kept: list[Volume] = field(default_factory=list, init=False, repr=False)

    @property
    def periodic(self) -> bool:
        return any(isinstance(d, VelocityMap) and d.periodic for d in self.deformations)

    def after(self, *deformations: Deformation, warp: Volume | None = None) -> "Mapping":
        """Return the map that passes through these first.

        warp: theirs on the region, if it is at hand. It is used up.
        """
        longer = replace(self, deformations=(*deformations, *self.deformations))
        if warp is not None and not self.deformations:
            longer._kept.append(_followed_by(self.matrix, warp))
        return longer

    def on_region(self) -> Volume:
        """Return the warp of the region, which is kept until `release`."""
        if not self._kept:
            self._kept.append(self.warp(self.region))
        return self._kept[0]

    def release(self) -> None:
        self._kept.clear()

    def _displacements(self, inverse: bool) -> list[Displacement]:
        fields = {d: d.displacement(self.region, inverse) for d in dict.fromkeys(self.deformations)}
        return [fields[d] for d in self.deformations[:: -1 if inverse else 1]]

    def warp(self, grid: Grid, inverse: bool = False, dtype: DTypeLike = np.float32) -> Volume:
        """Return how far the map, or its inverse, moves each node of `grid`, in the world."""
        layout, fields = Layout.pencils(self.world, grid.shape), self._displacements(inverse)
        out = np.empty((3, *layout.local_shape), dtype)
        identity, zero = np.eye(4), np.zeros((4, 4))
        before, after = (
            (np.linalg.inv(self.matrix), identity) if inverse else (identity, self.matrix)
        )
        for planes, shift in _slabs(layout):
            nodes = grid.affine @ shift
            moved = threads.zeros(out[:, planes].shape, fields[0].padded.dtype if fields else dtype)
            indices = np.empty_like(moved)
            for step in fields:
                to_index = step.grid.to_index
                map_points(to_index, moved, to_index @ before @ nodes, indices)
                map_points(step.grid.affine, step.at(indices), zero, moved, add=True)
            map_points(after, moved, (after @ before - identity) @ nodes, moved)
            threads.copy(moved, out[:, planes])
        return Volume(grid, self.world, out)

    def move(self, points: Array, inverse: bool = False) -> Array:
        """Return the images of world points of shape (n, 3), which every rank holds."""
        if inverse:
            points = move_points(np.linalg.inv(self.matrix), points)
        for step in self._displacements(inverse):
            steps = step.between(move_points(step.grid.to_index, points).T)
            points = points + steps.T @ step.grid.affine[:3, :3].T
        return points if inverse else move_points(self.matrix, points)


def warp_of(
    move: Callable[[Array], Array], grid: Grid, world: World, start: Volume | None = None
) -> Volume:
    """Return how far `move`, which takes points (n, 3), moves the nodes after the warp `start`."""
    layout = Layout.pencils(world, grid.shape)
    out = np.empty((3, *layout.local_shape), np.float32)
    for planes, shift in _slabs(layout):
        shape = out[:, planes].shape
        nodes = move_points(grid.affine @ shift, np.indices(shape[1:]).reshape(3, -1).T)
        points = nodes if start is None else nodes + start.block[:, planes].reshape(3, -1).T
        out[:, planes] = (move(points) - nodes).T.reshape(shape)
    return Volume(grid, world, out)


def _followed_by(matrix: Array, warp: Volume) -> Volume:
    """Turn a warp, in place, into that of its map followed by a matrix."""
    nodes = warp.grid.affine @ homogeneous(shift=warp.layout.origin)
    return warp.holding(map_points(matrix, warp.block, (matrix - np.eye(4)) @ nodes, warp.block))


def jacobian(warp: Volume) -> Volume:
    """Return det J of x + warp(x), from central differences of the warp as it is written."""
    halo = Halo(warp.layout, periodic=False)
    return warp.holding(jacobian_determinant(halo, halo.pad(warp.block), warp.grid.to_index))


def resample(
    image: Volume, warp: Volume, order: int = 1, outside: float | None = 0.0, periodic: bool = False
) -> Volume:
    """Return the image at x + warp(x). Order 0 keeps its type and values; others read NaN as 0.

    outside: the value beyond the image; None repeats its edge.
    """
    halo = Halo(image.layout, periodic)
    dtype = np.result_type(image.block.dtype, np.float32) if order else warp.block.dtype
    padded = halo.pad(image.block, dtype) if order else image.block
    if order:
        threads.blockwise(lambda part: np.copyto(part, 0, where=~np.isfinite(part)), padded)

    def fill(indices: Array, out: Array) -> None:
        if order:
            ScatterPlan(halo, Points(indices)).sample(padded, out[None], order=order)
        else:
            out[...] = nearest(image.layout, image.block, indices)

    return resample_by(fill, image.grid, warp, padded.dtype, dtype, None if periodic else outside)


def resample_by(
    fill: Callable[[Array, Array], None],
    grid: Grid,
    warp: Volume,
    dtype: DTypeLike,
    index_type: DTypeLike = np.float32,
    outside: float | None = 0.0,
) -> Volume:
    """fill(indices, out) writes an image's values at indices of its `grid`, a slab at a time."""
    out, to_index = np.empty(warp.layout.local_shape, dtype), grid.to_index

    def blank(indices: Array, values: Array) -> None:
        values[~grid.contains(indices)] = outside

    for planes, shift in _slabs(warp.layout):
        indices = threads.copy(part := warp.block[:, planes], np.empty(part.shape, index_type))
        map_points(to_index, indices, to_index @ warp.grid.affine @ shift, indices)
        fill(indices, out[planes])
        if outside is not None:
            threads.blockwise(blank, indices, out[planes])
    return warp.holding(out)


def regrid(
    image: Volume,
    grid: Grid,
    matrix: Array | None = None,
    order: int = 1,
    outside: float | None = 0.0,
) -> Volume:
    """Resample onto another grid, whose points `matrix` takes into the image."""
    still = np.broadcast_to(
        np.float32(0), (3, *Layout.pencils(image.world, grid.shape).local_shape)
    )
    placed = grid if matrix is None else Grid(grid.shape, matrix @ grid.affine)
    return Volume(
        grid, image.world, resample(image, Volume(placed, image.world, still), order, outside).block
    )
