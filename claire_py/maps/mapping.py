"""The whole map from fixed to moving space, and resampling through it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from claire_py.fields.halo import Halo
from claire_py.fields.layout import Layout
from claire_py.fields.scatter import ScatterPlan, nearest
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.kernels import threads
from claire_py.kernels.arrays import contiguous, copied, keep_finite, stacked
from claire_py.kernels.backend import CPU, Backend
from claire_py.kernels.interpolation import Points
from claire_py.kernels.points import blank_outside, map_points
from claire_py.maps.composite import CompositeTransform, slabs
from claire_py.maps.deformation import Deformation, VelocityMap, thinned_velocity
from claire_py.maps.displacement import jacobian_determinant
from claire_py.runtime.world import ALONE, World


@dataclass(frozen=True, eq=False)
class Mapping:
    """A fixed point passes through the deformations, in order, and then through the matrix.

    region: the fixed grid, within which the deformations are needed.
    backend: holds the deformations, and the warps that are made from them.
    """

    world: World
    region: Grid
    matrix: Array
    deformations: tuple[Deformation, ...] = ()
    backend: Backend = CPU
    _kept: list[Volume] = field(default_factory=list, init=False, repr=False)

    @property
    def flows(self) -> list[VelocityMap]:
        return [flow for deformation in self.deformations for flow in deformation.flows]

    @property
    def periodic(self) -> bool:
        return any(flow.periodic for flow in self.flows)

    def after(self, *deformations: Deformation, warp: Volume | None = None) -> "Mapping":
        """Return the map that passes through these first.

        warp: theirs on the region, if it is at hand. It is used up.
        """
        added = (deformation.on(self.backend) for deformation in deformations)
        longer = replace(self, deformations=(*added, *self.deformations))
        if warp is not None and not self.deformations:
            longer._kept.append(_followed_by(self.matrix, warp))
        return longer

    def inverse(self, region: Grid) -> "Mapping":
        """Return the inverse of a map that is all flows. region: in its moving space."""
        back = Mapping(self.world, region, np.linalg.inv(self.matrix), backend=self.backend)
        undone = tuple(one.reversed() for one in self.deformations[::-1])
        return replace(self, matrix=np.eye(4), deformations=undone).following(back)

    def following(self, first: "Mapping") -> "Mapping":
        """Return the map that passes through all of another, and then through this one."""
        back = np.linalg.inv(first.matrix)

        def moved(field: Volume) -> Volume:
            return replace(field, grid=Grid(field.grid.shape, back @ field.grid.affine))

        own = self._with(lambda one: one.changed(moved).on(first.backend)).deformations
        return replace(
            first, matrix=self.matrix @ first.matrix, deformations=(*first.deformations, *own)
        )

    def on_region(self) -> Volume:
        """Return the warp of the region, which is kept until `release`."""
        if not self._kept:
            self._kept.append(self.warp(self.region))
        return self._kept[0]

    def release(self) -> None:
        self._kept.clear()
        for deformation in self.deformations:
            deformation.release()

    def replicated(self) -> "Mapping":
        """Return it whole on every rank, each of which can then work on chunks of its own."""
        if self.world.size == 1:
            return self
        return replace(self._with(lambda one: one.replicated()), world=ALONE)

    def thinned(self, most: int) -> "Mapping | None":
        """Return a rough copy on every rank, or None unless all of it flows in open space."""
        if self.periodic or not all(one.flows for one in self.deformations):
            return None
        copies = {
            flow: flow.changed(lambda velocity: thinned_velocity(velocity, most))
            for flow in dict.fromkeys(self.flows)
        }
        return Mapping(ALONE, self.region, self.matrix, tuple(map(copies.__getitem__, self.flows)))

    def on(self, backend: Backend) -> "Mapping":
        if backend is self.backend:
            return self
        return replace(self._with(lambda one: one.on(backend)), backend=backend)

    def at_home(self) -> "Mapping":
        """As `Volume.at_home`."""
        changed = self._with(lambda one: one.changed(Volume.at_home))
        home = replace(changed, world=self.world.plain, backend=CPU)
        home._kept.extend(map(Volume.at_home, self._kept))
        return home

    def _with(self, change: Callable[[Deformation], Deformation]) -> "Mapping":
        copies = {one: change(one) for one in dict.fromkeys(self.deformations)}
        return replace(self, deformations=tuple(map(copies.__getitem__, self.deformations)))

    def composite(self, inverse: bool = False) -> CompositeTransform:
        components = [
            deformation.component(self.region, inverse) for deformation in self.deformations
        ]
        components = (
            [np.linalg.inv(self.matrix), *components[::-1]]
            if inverse
            else [*components, self.matrix]
        )
        return CompositeTransform(components).on(self.backend)

    def warp(self, grid: Grid, inverse: bool = False, dtype: DTypeLike = np.float32) -> Volume:
        """Return how far the map, or its inverse, moves each node of `grid`, in the world."""
        return self.composite(inverse).warp(grid, self.world, dtype)

    def move(self, points: Array, inverse: bool = False) -> Array:
        """Return the images of world points of shape (n, 3), which every rank holds."""
        return self.composite(inverse).move(points)


def warp_of(
    move: Callable[[Array], Array], grid: Grid, world: World, start: Volume | None = None
) -> Volume:
    """Return how far `move`, which takes points (n, 3), moves the nodes after the warp `start`."""
    layout = Layout.pencils(world, grid.shape)
    out = np.empty((3, *layout.local_shape), np.float32)
    for planes, shift in slabs(layout):
        shape = out[:, planes].shape
        nodes = move_points(grid.affine @ shift, np.indices(shape[1:]).reshape(3, -1).T)
        points = nodes if start is None else nodes + start.local[:, planes].reshape(3, -1).T
        out[:, planes] = (move(points) - nodes).T.reshape(shape)
    return Volume(grid, world, out)


def _followed_by(matrix: Array, warp: Volume) -> Volume:
    """Turn a warp, in place, into that of its map followed by a matrix."""
    nodes = warp.grid.affine @ homogeneous(shift=warp.layout.origin)
    return warp.holding(map_points(matrix, warp.local, (matrix - np.eye(4)) @ nodes, warp.local))


def before_its_matrix(warp: Volume, matrix: Array) -> Volume:
    """Return the warp that gives this one if the matrix follows it."""
    return _followed_by(np.linalg.inv(matrix), warp.holding(copied(warp.local)))


def jacobian(warp: Volume, matrix: Array | None = None) -> Volume:
    """Return det J of x + warp(x), from central differences of the warp as it is written.

    matrix: that with which the map ends. A 2D warp does not show that it turns its plane over.
    """
    normal = warp.grid.to_index[0, :3]
    if matrix is not None and warp.grid.planar and not np.allclose(normal @ matrix[:3, :3], normal):
        det = jacobian(before_its_matrix(warp, matrix))
        return det.holding(det.local * det.local.dtype.type(np.linalg.det(matrix)))
    halo = Halo(warp.layout, periodic=False)
    whole = warp.world.size == 1 and warp.backend is CPU
    field = contiguous(warp.local) if whole else halo.pad(warp.local)
    return warp.holding(jacobian_determinant(halo, field, warp.grid.to_index))


class Reader(NamedTuple):
    """fill(indices, out) writes an image's values, which have `dtype`, at indices of its grid."""

    fill: Callable[[Array, Array], None]
    dtype: DTypeLike
    index_type: DTypeLike = np.float32


def reader_of(image: Volume, order: int, periodic: bool = False) -> Reader:
    """Order 0 keeps the image's type and values; others read NaN as 0."""
    if not order:

        def pick(indices: Array, out: Array) -> None:
            threads.copy(nearest(image.layout, image.local, indices), out)

        return Reader(pick, image.local.dtype)
    halo = Halo(image.layout, periodic)
    padded = halo.pad(image.local, np.result_type(image.local.dtype, np.float32))
    if image.local.dtype.kind == "f":
        keep_finite(padded)

    def blend(indices: Array, out: Array) -> None:
        ScatterPlan(halo, Points(indices)).sample(padded, out[None], order=order)

    return Reader(blend, padded.dtype, padded.dtype)


def resample(
    image: Volume, warp: Volume, order: int = 1, outside: float | None = 0.0, periodic: bool = False
) -> Volume:
    """Return the image at x + warp(x). outside: the value beyond it; None repeats its edge."""
    reader = reader_of(image, order, periodic)
    return resample_by(reader, image.grid, warp, None if periodic else outside)


def resample_by(reader: Reader, grid: Grid, warp: Volume, outside: float | None = 0.0) -> Volume:
    """grid: of the reader's image."""
    (fill, dtype, index_type), to_index = reader, grid.to_index
    out = warp.backend.empty(warp.layout.local_shape, dtype)
    for planes, shift in slabs(warp.layout, warp.backend):
        indices = copied(warp.local[:, planes], index_type)
        map_points(to_index, indices, to_index @ warp.grid.affine @ shift, indices)
        fill(indices, out[planes])
        if outside is not None:
            blank_outside(indices, grid, out[planes], outside)
    return warp.holding(out)


def regrid(
    image: Volume,
    grid: Grid,
    matrix: Array | None = None,
    order: int = 1,
    outside: float | None = 0.0,
) -> Volume:
    """Resample onto another grid, whose points `matrix` takes into the image."""
    shape = (3, *Layout.pencils(image.world, grid.shape).local_shape)
    still = np.broadcast_to(image.backend.zeros((1,), np.float32), shape)
    placed = grid if matrix is None else Grid(grid.shape, matrix @ grid.affine)
    return Volume(
        grid, image.world, resample(image, Volume(placed, image.world, still), order, outside).local
    )


def regrid_vectors(field: Volume, grid: Grid, order: int, outside: float | None) -> Volume:
    """As `regrid`, for each component."""
    parts = [regrid(field.holding(part), grid, None, order, outside).local for part in field.local]
    return Volume(grid, field.world, stacked(parts))
