"""Keeps det J within a bound, as users will measure it: by differences of the written warp."""

from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array, Grid, move_points
from claire_py.kernels import threads
from claire_py.kernels.backend import to_host
from claire_py.parallel.volume import Volume
from claire_py.spectral.taps import resampling
from claire_py.transport.blockwise import surveyed
from claire_py.transport.deformation import (
    SQUARINGS_IF_SMALL,
    ComposedMap,
    Deformation,
    VelocityMap,
)
from claire_py.transport.mapping import Mapping, jacobian
from claire_py.transport.paged import taps_between

_LOCAL_REPAIRS = 6
_SLOWER = 0.85


def maps_of(velocities: list[Volume], periodic: bool) -> tuple[Deformation, ...]:
    """Each velocity acts between the two halves of the one before, which keeps the symmetry."""
    if len(velocities) == 1:
        return (VelocityMap(velocities[0], 1.0, periodic),)
    halves = [VelocityMap(velocity, 0.5, periodic) for velocity in velocities[:-1]]
    last = VelocityMap(velocities[-1], 1.0, periodic, SQUARINGS_IF_SMALL)
    return (ComposedMap((*halves, last, *halves[::-1])),)


def within(found: tuple[float, float], bound: float) -> bool:
    return found[0] >= bound and found[1] * bound <= 1


def _mapping(maps: tuple[Deformation, ...], region: Grid) -> Mapping:
    return Mapping(maps[0].flows[0].velocity.world, region, np.eye(4), maps, maps[0].backend)


def det_range(maps: tuple[Deformation, ...], region: Grid, grid: Grid) -> tuple[float, float]:
    return jacobian(_mapping(maps, region).warp(grid)).range()


class Bounded(NamedTuple):
    """warp: that of the maps on the region, if they had to be checked and it could be held."""

    maps: tuple[Deformation, ...]
    repairs: int
    warp: Volume | None


def hold_bound(
    velocities: list[Volume], region: Grid, periodic: bool, bound: float, in_blocks: bool = False
) -> Bounded:
    """Return maps whose det J lies in [bound, 1 / bound].

    The velocities are smoothed around the voxels at fault; if that fails, they are slowed down.
    in_blocks: the region is too large to hold.
    """

    def near_fault(det: Array) -> Array:
        return (det < 1.2 * bound) | (det * bound > 0.85)

    repairs, world = 0, velocities[0].world
    while True:
        maps, warp = maps_of(velocities, periodic), None
        if not bound:
            return Bounded(maps, 0, None)
        if in_blocks:
            survey = surveyed(
                _mapping(maps, region).replicated().route(), region, world, near_fault
            )
            found = survey.low, survey.high
        else:
            found = (det := jacobian(warp := _mapping(maps, region).warp(region))).range()
        if within(found, bound):
            return Bounded(maps, repairs, warp)
        del warp, maps
        if repairs >= _LOCAL_REPAIRS:
            velocities = [velocity.holding(_SLOWER * velocity.block) for velocity in velocities]
        else:
            places = survey.places if in_blocks else _places(det, near_fault(det.block))
            scale = velocities[-1].grid if in_blocks else region
            length = (1.5 + repairs) * scale.finest_spacing
            near = _around(places, velocities[-1], 1.5 * length)
            velocities = [_smoothed(one, near, length) for one in velocities]
        repairs += 1


def _places(like: Volume, marks: Array) -> Array:
    """Return the world's points (n, 3) that any rank has marked."""
    flat = to_host(np.flatnonzero(marks))
    mine = np.transpose(np.unravel_index(flat, marks.shape)) + like.layout.origin
    return move_points(like.grid.affine, np.vstack(like.world.collected([mine], like.world.size)))


def _blur(volume: Volume, length: float) -> Volume:
    sides = zip(volume.grid.shape, length / volume.grid.spacing, strict=True)
    return volume.filtered([resampling(n, np.arange(n), sigma) for n, sigma in sides])


def _around(points: Array, like: Volume, length: float) -> Volume:
    """Return 1 within a few lengths of the points, where their paths lie, fading to 0."""
    shape = np.ceil(like.grid.shape / np.maximum(1, length / like.grid.spacing)).astype(int)
    grid, marks = like.grid.resized(tuple(shape.tolist())), np.zeros(shape, np.float32)
    nodes = np.rint(move_points(grid.to_index, points)).clip(0, shape - 1)
    marks[tuple(nodes.astype(int).T)] = 1
    # No wider than the paths need, since all that is smoothed loses overlap.
    near = _blur(Volume.share_of(grid, like.world, marks).on(like.backend), 0.8 * length)
    return _blur(near.holding((near.block > 0).astype(np.float32)), length)


def _smoothed(velocity: Volume, share: Volume, length: float) -> Volume:
    def mix(smooth: Array, rough: Array, shares: Array) -> None:
        smooth -= rough
        smooth *= shares
        smooth += rough

    shares = share.filtered(taps_between(share.grid, velocity.grid, 1), velocity.grid).block
    out = _blur(velocity, length).block
    for smooth, rough in zip(out, velocity.block, strict=True):
        threads.blockwise(mix, smooth, rough, shares)
    return velocity.holding(out)
