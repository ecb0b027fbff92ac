"""Keeps det J within a bound, as users will measure it: by differences of the written warp."""

from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array, Grid
from claire_py.parallel.volume import Volume
from claire_py.spectral.taps import resampling
from claire_py.transport.deformation import VelocityMap
from claire_py.transport.mapping import Mapping, jacobian, regrid

_LOCAL_REPAIRS = 6
_SLOWER = 0.85


def maps_of(velocities: list[Volume], periodic: bool) -> tuple[VelocityMap, ...]:
    """Each velocity acts between the two halves of the one before, which keeps the symmetry."""
    halves = [VelocityMap(velocity, 0.5, periodic) for velocity in velocities[:-1]]
    return (*halves, VelocityMap(velocities[-1], 1.0, periodic), *halves[::-1])


def within(found: tuple[float, float], bound: float) -> bool:
    return found[0] >= bound and found[1] * bound <= 1


def _warp(maps: tuple[VelocityMap, ...], region: Grid, grid: Grid) -> Volume:
    return Mapping(maps[0].velocity.world, region, np.eye(4), maps).warp(grid)


def det_range(maps: tuple[VelocityMap, ...], region: Grid, grid: Grid) -> tuple[float, float]:
    return jacobian(_warp(maps, region, grid)).range()


class Bounded(NamedTuple):
    """warp: that of the maps on the region, if they had to be checked."""

    maps: tuple[VelocityMap, ...]
    repairs: int
    warp: Volume | None


def hold_bound(velocities: list[Volume], region: Grid, periodic: bool, bound: float) -> Bounded:
    """Return maps whose det J lies in [bound, 1 / bound].

    The velocities are smoothed around the voxels at fault; if that fails, they are slowed down.
    """
    repairs = 0
    while True:
        maps = maps_of(velocities, periodic)
        if not bound:
            return Bounded(maps, 0, None)
        det = jacobian(warp := _warp(maps, region, region))
        if within(det.range(), bound):
            return Bounded(maps, repairs, warp)
        del warp
        if repairs < _LOCAL_REPAIRS:
            faults = det.holding(
                ((det.block < 1.2 * bound) | (det.block * bound > 0.85)).astype(np.float32)
            )
            velocities = [
                _smoothed_near(faults, velocity, 1.5 + repairs) for velocity in velocities
            ]
        else:
            velocities = [velocity.holding(_SLOWER * velocity.block) for velocity in velocities]
        repairs += 1


def _blur(volume: Volume, sigmas: Array) -> Volume:
    sides = zip(volume.grid.shape, sigmas, strict=True)
    return volume.filtered([resampling(n, np.arange(n), sigma) for n, sigma in sides])


def _smoothed_near(faults: Volume, velocity: Volume, sigma: float) -> Volume:
    """sigma: in the finest voxels of `faults`. The paths from there lie within a few sigma."""
    length = sigma * faults.grid.finest_spacing
    near = _blur(faults, 1.5 * length / faults.grid.spacing)
    near = _blur(
        near.holding((near.block > 0).astype(np.float32)), 1.5 * length / faults.grid.spacing
    )
    share = regrid(near, velocity.grid, outside=None).block
    smooth = _blur(velocity, length / velocity.grid.spacing).block
    return velocity.holding(velocity.block + share * (smooth - velocity.block))
