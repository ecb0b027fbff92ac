"""Keeps det J within a bound, as users will measure it: by differences of the written warp."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from claire_py.fields.filters import resampling, taps_between
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, last_axes, move_points
from claire_py.kernels import threads
from claire_py.kernels.arrays import limited
from claire_py.kernels.backend import to_host
from claire_py.maps.deformation import SQUARINGS, ComposedMap, Deformation, VelocityMap
from claire_py.maps.mapping import Mapping, jacobian

_LONGEST_STEP = 2.0  # Voxels, of a later velocity. One midpoint step follows it so far.
_LOCAL_REPAIRS = 6  # After so many, the fault is not a local one.
_SLOWER = 0.85
_MARGIN = 1.2  # Voxels this near the bound are repaired too, or they would be the next to break it.
_FIRST_LENGTH = 0.9  # Of the smoothing, in the first velocity's voxels. More would lose overlap.
_GROWTH = 1.6  # Of that length, from one repair to the next.
_BELL = math.sqrt(2 * math.pi)  # A Gaussian's area over its height, in standard deviations.
_STATIONS = 7  # Along the path of a voxel at fault.


def maps_of(velocities: list[Volume], periodic: bool) -> tuple[Deformation, ...]:
    """Each velocity acts between the two halves of the one before, which keeps the symmetry."""
    if len(velocities) == 1:
        return (VelocityMap(velocities[0], 1.0, periodic),)
    halves = [VelocityMap(velocity, 0.5, periodic) for velocity in velocities[:-1]]
    steps = max(np.abs(velocities[-1].range())) / _LONGEST_STEP
    squarings = min(SQUARINGS, math.ceil(math.log2(max(1.0, steps))))
    last = VelocityMap(velocities[-1], 1.0, periodic, squarings)
    return (ComposedMap((*halves, last, *halves[::-1])),)


def within(found: tuple[float, float], bound: float) -> bool:
    return found[0] >= bound and found[1] * bound <= 1


def _mapping(maps: tuple[Deformation, ...], region: Grid) -> Mapping:
    return Mapping(maps[0].flows[0].velocity.world, region, np.eye(4), maps, maps[0].backend)


def det_range(maps: tuple[Deformation, ...], region: Grid, grid: Grid) -> tuple[float, float]:
    return jacobian(_mapping(maps, region).warp(grid)).range()


class Survey(NamedTuple):
    """Of det J. faults: how many voxels are at fault. places: points (n, 3) that are near them."""

    low: float
    high: float
    faults: int
    places: Array


Surveyor = Callable[[Mapping, Callable[[Array], Array]], Survey]
"""Surveys a map on its region, given a test that marks the values of det J that are at fault."""


class BoundedMaps(NamedTuple):
    """det_range, warp: those of the maps on the region, if they were needed and could be held."""

    maps: tuple[Deformation, ...]
    repairs: int = 0
    det_range: tuple[float, float] | None = None
    warp: Volume | None = None


def hold_bound(
    velocities: list[Volume],
    region: Grid,
    periodic: bool,
    bound: float,
    surveyor: Surveyor | None = None,
) -> BoundedMaps:
    """Return maps whose det J lies in [bound, 1 / bound].

    The velocities are smoothed around the voxels at fault; if that fails, they are slowed down.
    surveyor: for a region that is too large to hold.
    """

    def near_fault(det: Array) -> Array:
        return (det < _MARGIN * bound) | (det * bound > 1 / _MARGIN)

    if not bound:
        return BoundedMaps(maps_of(velocities, periodic))
    repairs = 0
    while True:
        maps, warp = maps_of(velocities, periodic), None
        if surveyor is not None:
            survey = surveyor(_mapping(maps, region), near_fault)
            found = survey.low, survey.high
        else:
            found = (det := jacobian(warp := _mapping(maps, region).warp(region))).range()
        if within(found, bound):
            return BoundedMaps(maps, repairs, found, warp)
        if repairs >= _LOCAL_REPAIRS:
            del warp, maps
            velocities = [velocity.holding(_SLOWER * velocity.local) for velocity in velocities]
        else:
            if warp is None:
                starts, ends = survey.places, _mapping(maps, region).move(survey.places)
            else:
                starts, ends = _own_paths(warp, near_fault(det.local))
            del warp, maps
            paths = np.linspace(starts, ends, _STATIONS).reshape(-1, 3)
            length = _FIRST_LENGTH * _GROWTH**repairs * velocities[0].grid.finest_spacing
            velocities = [_smoothed(one, paths, length) for one in velocities]
        repairs += 1


def _own_paths(warp: Volume, marks: Array) -> tuple[Array, Array]:
    """Return the world's points (n, 3) that this rank has marked, and where they go."""
    nodes = np.unravel_index(to_host(np.flatnonzero(marks)), marks.shape)
    starts = move_points(warp.grid.affine, np.transpose(nodes) + warp.layout.origin)
    return starts, starts + to_host(warp.local[last_axes(*nodes)]).T


def _blur(volume: Volume, length: float) -> Volume:
    sides = zip(volume.grid.shape, length / volume.grid.spacing, strict=True)
    return volume.filtered([resampling(n, np.arange(n), sigma) for n, sigma in sides])


def _around(points: Array, like: Volume, reach: float) -> Volume:
    """Return 1 at any rank's points, fading to 0 beyond `reach`, on a grid of that spacing."""
    shape = np.ceil(like.grid.shape / np.maximum(1, reach / like.grid.spacing)).astype(int)
    grid, marks = like.grid.resized(tuple(shape.tolist())), np.zeros(shape, np.float32)
    nodes = np.rint(move_points(grid.to_index, points)).clip(0, shape - 1).astype(int)
    marks[tuple(nodes.T)] = np.maximum(1, _BELL * reach / grid.spacing)[grid.axes].prod()
    near = _blur(Volume.share_of(grid, like.world, like.world.max(marks)).on(like.backend), reach)
    return near.holding(limited(near.local, 0, 1))


def _smoothed(velocity: Volume, points: Array, length: float) -> Volume:
    def mix(smooth: Array, rough: Array, shares: Array) -> None:
        smooth -= rough
        smooth *= shares
        smooth += rough

    share = _around(points, velocity, length)
    shares = share.filtered(taps_between(share.grid, velocity.grid, 1), velocity.grid).local
    out = _blur(velocity, length).local
    for smooth, rough in zip(out, velocity.local, strict=True):
        threads.piecewise(mix, smooth, rough, shares)
    return velocity.holding(out)
