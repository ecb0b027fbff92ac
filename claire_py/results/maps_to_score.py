"""The two kinds of map that `evaluate` scores: a result, and any tool's displacement field."""

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.halo import Halo
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, FileGrid, move_points, require_one_dimension
from claire_py.images.sampling import Sampling
from claire_py.io.source import Source
from claire_py.maps.displacement import Displacement
from claire_py.maps.mapping import jacobian, regrid, regrid_vectors, resample
from claire_py.results.chain import Chain
from claire_py.results.finished import Registration
from claire_py.results.links import CompositeLink, FieldLink, Given, ResultLink, open_link
from claire_py.runtime.world import World


class ScoredResult:
    """fixed, moving: the grids that arrays lie on."""

    def __init__(self, finished: Registration) -> None:
        self._finished, self.world = finished, finished.world
        self.fixed, self.moving = finished.fixed, finished.moving

    def jacobian(self) -> Volume:
        return self._finished.jacobian()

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

    def jacobian(self) -> Volume:
        return jacobian(self._warp)

    def mapped(self, points: Array) -> Array:
        grid, halo = self._warp.grid, Halo(self._warp.layout, periodic=False)
        indices = move_points(grid.to_index, points).T
        if outside := np.count_nonzero(~grid.contains(indices)):
            raise InputError(
                f"{outside} fixed landmarks lie outside {self._path}; "
                "give them in RAS mm, and a field on the whole fixed image"
            )
        field = Displacement(grid, halo, halo.pad(self._warp.local))
        return points + field.between(indices, order=1).T

    def labels(self, fixed: Source, moving: Source) -> tuple[Volume, Volume]:
        """A field may be coarser than the labels, so it is their grid that is used."""
        for source in (fixed, moving):
            own, remedy = self.fixed.grid, f"give a {len(self.fixed.grid.axes)}D image"
            require_one_dimension(source.name, source.file_grid.grid, self._path, own, remedy)
        truth, warp = fixed.frame(self.world, 0, None), self._warp
        if not truth.grid.matches(warp.grid):
            covered = regrid(warp.holding(np.ones_like(warp.local[0])), truth.grid, order=0)
            if self.world.max(bool(truth.local[covered.local == 0].any())):
                raise InputError(
                    f"{fixed.name} has labels outside {self._path}; "
                    "give the fixed labels first, and a field on the whole fixed image"
                )
            warp = regrid_vectors(warp, truth.grid, 1, 0.0)
        return truth, resample(moving.frame(self.world, 0, None), warp, 0)


Scored = ScoredResult | ScoredField


def open_scored(given: Given, world: World) -> Scored:
    link = open_link(given, world)
    if isinstance(link, CompositeLink) and link.fixed:
        link = link.as_field(link.fixed, world)
    if isinstance(link, FieldLink):
        return ScoredField(link)
    if not isinstance(link, ResultLink):
        raise InputError(
            f"{link.name} is no ITK displacement field; "
            "give one, or the folder that `register` wrote"
        )
    return ScoredResult(link.finished)
