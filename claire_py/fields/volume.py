"""An image or a vector field of which each rank holds one pencil."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from claire_py import boxes
from claire_py.fields.halo import LineExchange
from claire_py.fields.layout import Layout
from claire_py.fields.transposes import redistribute
from claire_py.geometry import Array, Box, Grid, box_shape, homogeneous, last_axes
from claire_py.kernels import arrays
from claire_py.kernels.backend import Backend, backend_of, to_host
from claire_py.kernels.filters import Taps, filter_along
from claire_py.runtime.world import ALONE, World


@dataclass(frozen=True, eq=False)
class Volume:
    """`local` is this rank's pencil, with or without a leading axis of components.

    What a method returns lies where the pencil does, unless it is said to be on the host.
    """

    grid: Grid
    world: World
    local: Array

    @property
    def layout(self) -> Layout:
        return Layout.pencils(self.world, self.grid.shape)

    @property
    def backend(self) -> Backend:
        return backend_of(self.local)

    def on(self, backend: Backend) -> "Volume":
        return self if backend is self.backend else self.holding(backend.put(self.local))

    def at_home(self) -> "Volume":
        """Return it on the host and in pencils, as all that outlives a run on a GPU must be."""
        local, plain = to_host(self.local), self.world.plain
        pencils = Layout.pencils(plain, self.grid.shape)
        return Volume(self.grid, plain, redistribute(local, self.layout, pencils))

    @classmethod
    def share_of(cls, grid: Grid, world: World, whole: Array) -> "Volume":
        box = Layout.pencils(world, grid.shape).box
        return cls(grid, world, arrays.contiguous(whole[last_axes(*box)]))

    def holding(self, local: Array) -> "Volume":
        return replace(self, local=local)

    def whole(self) -> Array:
        """Return it on every rank's host."""
        return self.layout.assemble(to_host(self.local))

    def replicated(self) -> "Volume":
        local = self.local if self.world.size == 1 else self.backend.put(self.whole())
        return Volume(self.grid, ALONE, local)

    def part(self, box: Box, rank: int) -> Array | None:
        """Return a box on that rank's host, and None on the others."""
        layout, world = self.layout, self.world
        out = np.empty(box_shape(box), self.local.dtype) if world.rank == rank else None
        mine = boxes.common(box, layout.box)
        world.exchange(
            {rank: to_host(self.local[boxes.within(mine, layout.box)])} if mine else {},
            {} if out is None else {peer: out[piece] for peer, piece in layout.overlaps(box)},
        )
        return out

    def range(self) -> tuple[float, float]:
        """Return the smallest and largest values, ignoring NaN."""
        local = self.local if self.local.dtype.kind == "f" else self.local.astype(np.float64)
        low, high = arrays.extremes(local if local.ndim == 4 else local[None]).T
        return self.world.min(float(low.min())), self.world.max(float(high.max()))

    def filtered(self, taps: Sequence[Taps | None], grid: Grid | None = None) -> "Volume":
        """Apply one filter along each axis; the result lies on `grid`."""
        local = filter_separably(self.layout, self.local, taps)
        return Volume(grid or self.grid, self.world, local)

    def averaged(self, steps: Array, first: Array | int = 0, end: Array | None = None) -> "Volume":
        """Return means over boxes of `steps` voxels between two indices, whole on every rank.

        A step need not be a whole number.
        """
        first = np.broadcast_to(first, 3)
        counts = (((self.grid.shape if end is None else end) - first) // steps).astype(int)
        taps = [_box_means(*side) for side in zip(first, counts, steps, strict=True)]
        affine = self.grid.affine @ homogeneous(np.diag(steps), first + (steps - 1) / 2)
        return self.filtered(taps, Grid(tuple(counts.tolist()), affine)).replicated()

    def thinned(self, most: int) -> "Volume":
        """Return every few voxels, at most about `most` of them, on every rank's host."""
        shape = np.array(self.grid.shape)
        step = 1
        while math.prod(-(-shape // step)) > most:
            step += 1
        picks = [np.arange((n - 1) % step // 2, n, step) for n in shape]
        return self.picked(picks, step)

    def picked(self, picks: list[Array], step: int = 1) -> "Volume":
        """Return the voxels at these evenly spaced indices of each axis, on every rank's host."""
        held = [(p >= s.start) & (p < s.stop) for p, s in zip(picks, self.layout.box, strict=True)]
        local = [p[h] - first for p, h, first in zip(picks, held, self.layout.origin, strict=True)]
        shape = tuple(len(p) for p in picks)
        values = np.zeros(self.local.shape[:-3] + shape, self.local.dtype)
        values[arrays.lattice(list(map(np.flatnonzero, held)))] = to_host(
            arrays.picked(self.local, local)
        )
        lattice = homogeneous(step * np.eye(3), [p[0] for p in picks])
        return Volume(Grid(shape, self.grid.affine @ lattice), ALONE, self.world.sum(values))


def _box_means(first: int, count: int, step: float) -> Taps:
    starts = first + step * np.arange(count)[:, None]
    indices = starts.astype(int) + np.arange(math.ceil(step) + bool(step % 1))
    shares = (np.minimum(indices + 1, starts + step) - np.maximum(indices, starts)).clip(0)
    return Taps(np.where(shares > 1e-9, indices, indices[:, :1]), shares / step)


def filter_separably(layout: Layout, local: Array, taps: Sequence[Taps | None]) -> Array:
    """Filter a distributed array along each axis; None leaves an axis alone."""
    filters = [(axis, t) for axis, t in enumerate(taps) if t is not None]

    def growth(one: tuple[int, Taps]) -> float:
        """Filters within rows are the dearest, so they go where the array is smallest."""
        ratio = len(one[1].indices) / layout.shape[one[0]]
        return 1.2 if one[0] == 2 and ratio > 1.2 else ratio

    for axis, these in sorted(filters, key=growth):
        target = layout.resized(
            (*layout.shape[:axis], len(these.indices), *layout.shape[axis + 1 :])
        )
        if layout.parts[axis] > 1:
            local, these = _fetch(layout, target, axis, local, these)
        local, layout = filter_along(local, axis - 3, these), target
    return local


def _fetch(
    layout: Layout, target: Layout, axis: int, local: Array, taps: Taps
) -> tuple[Array, Taps]:
    """Return the planes that this rank's outputs read, and its taps into those."""
    exchange = LineExchange(
        layout, axis, lambda part: np.unique(taps.indices[target.side(axis, part)])
    )
    shape = list(local.shape)
    shape[axis - 3] = len(exchange.wanted)
    planes = backend_of(local).empty(tuple(shape), local.dtype)
    exchange.start(local, planes).wait()
    mine = target.box[axis]
    return planes, Taps(np.searchsorted(exchange.wanted, taps.indices[mine]), taps.weights[mine])
