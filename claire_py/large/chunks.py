"""What a map gives on one chunk of a grid that is too large to hold: images, and det J."""

from collections.abc import Callable, Iterable

import numpy as np

from claire_py import boxes
from claire_py.geometry import Array, Box, Grid, last_axes, move_points
from claire_py.kernels.arrays import extremes
from claire_py.kernels.backend import backend_of, to_host
from claire_py.kernels.points import counted_from
from claire_py.maps.composite import CompositeTransform
from claire_py.maps.det_bound import Survey
from claire_py.maps.mapping import Mapping, Reader, jacobian
from claire_py.runtime.dealing import dealt
from claire_py.runtime.world import World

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


def jacobian_on(composite: CompositeTransform, grid: Grid, box: Box) -> Array:
    wider = boxes.grown(box, 1, grid.shape)
    matrix = next((one for one in composite.components[-1:] if isinstance(one, np.ndarray)), None)
    return jacobian(composite.warp(grid.part(wider)), matrix).local[boxes.within(box, wider)]


def surveyed(
    composite: CompositeTransform, grid: Grid, world: World, at_fault: Callable[[Array], Array]
) -> Survey:
    """composite: is whole on every rank."""

    def survey(box: Box) -> Survey:
        det = jacobian_on(composite, grid, box)
        faults, ((low, high),) = at_fault(det), extremes(det[None])
        found = to_host(np.argwhere(faults)) if faults.any() else np.empty((0, 3), int)
        firsts = np.unique(found // _CELL, axis=0, return_index=True)[1]
        return Survey(low, high, len(found), found[firsts] + boxes.corner(box))

    chunks = boxes.cut(boxes.whole(grid.shape), boxes.compact_sides(grid.shape))
    mine = dealt(world, survey, chunks)
    places = np.vstack([np.empty((0, 3)), *(one.places for one in mine)])
    return Survey(
        world.min(float(min((one.low for one in mine), default=np.inf))),
        world.max(float(max((one.high for one in mine), default=-np.inf))),
        int(world.sum(sum(one.faults for one in mine))),
        move_points(grid.affine, np.vstack(world.collected([places], world.size))),
    )


def survey_in_chunks(mapping: Mapping, at_fault: Callable[[Array], Array]) -> Survey:
    return surveyed(mapping.replicated().composite(), mapping.region, mapping.world, at_fault)
