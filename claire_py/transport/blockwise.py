"""What a map gives on one block of a grid that is too large to hold: images, and det J."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from claire_py import boxes
from claire_py.geometry import Array, Box, Grid, last_axes, move_points
from claire_py.kernels.arrays import extremes
from claire_py.kernels.backend import backend_of, to_host
from claire_py.kernels.points import counted_from
from claire_py.parallel.dealing import dealt
from claire_py.parallel.world import World
from claire_py.transport.mapping import Reader, jacobian
from claire_py.transport.route import Route

_CELL = 4  # Voxels, of which one stands for all that are at fault.


def read_in_pieces(
    indices: Array,
    parts: Iterable[tuple[Box, Box]],
    grid: Grid,
    fetch: Callable[[Box], Reader],
    fill: float,
) -> Array:
    """Return an image at indices of its grid, and `fill` beyond it. parts: from `pieces`."""
    out, backend = None, backend_of(indices)
    for part, box in parts:
        reader, these = fetch(box), indices[last_axes(*part)]
        values = backend.empty(these.shape[1:], reader.dtype)
        reader.fill(counted_from(box, these), values)
        for axis in grid.axes:
            if box[axis].start == 0:
                values[these[axis] < -0.5] = fill
            if box[axis].stop == grid.shape[axis]:
                values[these[axis] >= grid.shape[axis] - 0.5] = fill
        if these.shape == indices.shape:
            return values
        out = backend.empty(indices.shape[1:], reader.dtype) if out is None else out
        out[part] = values
    assert out is not None
    return out


def jacobian_on(route: Route, grid: Grid, box: Box) -> Array:
    wider = boxes.grown(box, 1, grid.shape)
    return jacobian(route.warp(grid.part(wider))).block[boxes.within(box, wider)]


class Survey(NamedTuple):
    """Of det J. faults: how many voxels are at fault. places: points (n, 3) that are near them."""

    low: float
    high: float
    faults: int
    places: Array


def surveyed(route: Route, grid: Grid, world: World, at_fault: Callable[[Array], Array]) -> Survey:
    """route: is whole on every rank."""

    def survey(box: Box) -> Survey:
        det = jacobian_on(route, grid, box)
        faults, ((low, high),) = at_fault(det), extremes(det[None])
        found = to_host(np.argwhere(faults)) if faults.any() else np.empty((0, 3), int)
        firsts = np.unique(found // _CELL, axis=0, return_index=True)[1]
        return Survey(low, high, len(found), found[firsts] + boxes.corner(box))

    blocks = boxes.cut(boxes.whole(grid.shape), boxes.compact_sides(grid.shape))
    mine = dealt(world, survey, blocks)
    places = np.vstack([np.empty((0, 3)), *(one.places for one in mine)])
    return Survey(
        world.min(float(min((one.low for one in mine), default=np.inf))),
        world.max(float(max((one.high for one in mine), default=-np.inf))),
        int(world.sum(sum(one.faults for one in mine))),
        move_points(grid.affine, np.vstack(world.collected([places], world.size))),
    )
