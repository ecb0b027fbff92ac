"""The two kinds of map that `evaluate` scores: a result, and any tool's displacement field."""

from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid, move_points
from claire_py.io.source import Source
from claire_py.parallel.halo import Halo
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import World
from claire_py.results.chain import Chain
from claire_py.results.finished import Finished
from claire_py.results.links import CompositeLink, FieldLink, ResultLink, open_link
from claire_py.results.sampling import Sampling
from claire_py.transport.displacement import Displacement
from claire_py.transport.mapping import regrid, resample


class ScoredResult:
    """fixed, moving: the grids that arrays lie on."""

    def __init__(self, finished: Finished) -> None:
        self._finished, self.world = finished, finished.world
        self.fixed, self.moving = finished.fixed, finished.moving

    def warp(self) -> Volume:
        return self._finished.warp()

    def mapped(self, points: Array) -> Array:
        return self._finished.mapping.move(points)

    def labels(self, fixed: Source, moving: Source) -> tuple[Volume, Volume]:
        """Return both label maps in fixed space, on one grid."""
        truth = fixed.frame(self.world, 0, None)
        carried = next(
            Chain([self._finished], self.world).carried(moving, Sampling("nearest", labels=True))
        )
        return regrid(truth, self.fixed.grid, order=0), carried


class ScoredField:
    """The same for a field, which is linear between its nodes, as in ITK."""

    moving: FileGrid | None = None  # A field does not say.

    def __init__(self, field: FieldLink) -> None:
        self._path, self.world = field.name, field.warp.world
        self._warp, self.fixed = field.warp, field.fixed

    def warp(self) -> Volume:
        return self._warp

    def mapped(self, points: Array) -> Array:
        grid, halo = self._warp.grid, Halo(self._warp.layout, periodic=False)
        indices = move_points(grid.to_index, points).T
        if outside := np.count_nonzero(~grid.contains(indices)):
            raise InputError(
                f"{outside} fixed landmarks lie outside {self._path}; "
                "give them in RAS mm, and a field on the whole fixed image"
            )
        field = Displacement(grid, halo, halo.pad(self._warp.block))
        return points + field.between(indices, order=1).T

    def labels(self, fixed: Source, moving: Source) -> tuple[Volume, Volume]:
        """A field may be coarser than the labels, so it is their grid that is used."""
        for source in (fixed, moving):
            if source.file_grid.grid.planar != self.fixed.grid.planar:
                raise InputError(
                    f"{source.name} and the registration differ in dimension; "
                    f"give a {3 - self.fixed.grid.planar}D image"
                )
        truth, warp = fixed.frame(self.world, 0, None), self._warp
        if not truth.grid.matches(warp.grid):
            covered = regrid(warp.holding(np.ones_like(warp.block[0])), truth.grid, order=0)
            if self.world.max(bool(truth.block[covered.block == 0].any())):
                raise InputError(
                    f"{fixed.name} has labels outside {self._path}; "
                    "give the fixed labels first, and a field on the whole fixed image"
                )
            parts = [regrid(warp.holding(part), truth.grid).block for part in warp.block]
            warp = truth.holding(np.array(parts))
        return truth, resample(moving.frame(self.world, 0, None), warp, 0)


Scored = ScoredResult | ScoredField


def open_scored(path: Path, world: World) -> Scored:
    link = open_link(path, world)
    if isinstance(link, CompositeLink) and link.fixed:
        link = link.as_field(link.fixed, world)
    if isinstance(link, FieldLink):
        return ScoredField(link)
    if not isinstance(link, ResultLink):
        raise InputError(
            f"{path} is no ITK displacement field; give one, or the folder that `register` wrote"
        )
    return ScoredResult(link.finished)
