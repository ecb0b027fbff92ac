"""The maps that a chain is made of: results, matrices and any tool's displacement fields."""

import os
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid, move_points
from claire_py.io.fields import read_field
from claire_py.io.formats import holds_image
from claire_py.io.matrices import checked_matrix, read_matrix
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import World
from claire_py.results.container import is_result, read_result
from claire_py.results.finished import Finished
from claire_py.transport.sampled import SampledMap

Given = str | os.PathLike[str] | Finished | Array


class Link(ABC):
    """A map from fixed to moving points.

    fixed, moving: the grids of its spaces, where it knows them. matrix: its linear part.
    """

    name: str
    matrix: Array
    fixed: FileGrid | None = None
    moving: FileGrid | None = None

    @abstractmethod
    def move(self, points: Array, inverse: bool) -> Array:
        """Return the images of this rank's points (n, 3). All ranks call it together."""

    def own_warp(self, inverse: bool) -> Volume | None:
        """Return the displacement of the grid that it starts from, if that is at hand."""
        return None

    def place(self, fixed: FileGrid | None, moving: FileGrid | None) -> None:  # noqa: B027
        """Learn the grids that its neighbours in a chain have for its spaces."""


class ResultLink(Link):
    """Between their nodes, its warps are linear, as they are for a tool that reads their files."""

    def __init__(self, finished: Finished, name: str = "the result") -> None:
        self.finished, self.name, self.matrix = finished, name, finished.mapping.matrix
        self.fixed, self.moving = finished.fixed, finished.moving
        self._sampled: dict[bool, SampledMap] = {}

    def own_warp(self, inverse: bool) -> Volume:
        return self.finished.warp(inverse)

    def move(self, points: Array, inverse: bool) -> Array:
        matrix = np.linalg.inv(self.matrix) if inverse else self.matrix
        if not self.finished.mapping.deformations:
            return move_points(matrix, points)
        if inverse not in self._sampled:
            self._sampled[inverse] = SampledMap(self.own_warp(inverse), matrix)
        return self._sampled[inverse].move(points)


class FieldLink(Link):
    """As in ITK, a field is linear between its nodes, and moves nothing beyond its grid."""

    fixed: FileGrid

    def __init__(self, path: Path, world: World) -> None:
        self.name = str(path)
        self.warp, self.fixed = read_field(path, world)

    @cached_property
    def sampled(self) -> SampledMap:
        return SampledMap.fitted(self.warp, self.name)

    @property
    def matrix(self) -> Array:  # type: ignore[override]
        return self.sampled.matrix

    def own_warp(self, inverse: bool) -> Volume | None:
        return None if inverse else self.warp

    def move(self, points: Array, inverse: bool) -> Array:
        if inverse:
            return self.sampled.preimages(points)
        grid = self.warp.grid
        indices = move_points(grid.to_index, points)
        edge = move_points(grid.affine, indices.clip(0, np.array(grid.shape) - 1))
        return points + (self.sampled.move(edge) - edge) * grid.contains(indices.T)[:, None]


class MatrixLink(Link):
    """FSL's matrices mean nothing without the grids, so a file is read when it has its place."""

    def __init__(self, given: Path | Array, world: World) -> None:
        self._given, self._world = given, world
        self.name = str(given) if isinstance(given, Path) else "the matrix"

    def read(self, fixed: FileGrid | None, moving: FileGrid | None) -> int:
        """Return the dimension that it was given in."""
        if not isinstance(self._given, Path):
            self.matrix = checked_matrix(self._given, self.name)
            return 3
        with self._world.together():
            self.matrix, dimension = read_matrix(self._given, fixed, moving)
        return dimension

    def place(self, fixed: FileGrid | None, moving: FileGrid | None) -> None:
        solid = any(grid and not grid.grid.planar for grid in (fixed, moving))
        if self.read(fixed, moving) == 2 and solid:
            raise InputError(f"{self.name} is 2D and its images are 3D; give a 3D transform")

    def move(self, points: Array, inverse: bool) -> Array:
        return move_points(np.linalg.inv(self.matrix) if inverse else self.matrix, points)


def open_link(given: Given, world: World) -> Link:
    if isinstance(given, Finished):
        return ResultLink(given)
    if isinstance(given, str | os.PathLike):
        given = Path(given)
        with world.together():
            if not given.exists():
                raise InputError(f"{given} does not exist; check the path")
        if world.broadcast(is_result(given)):
            return ResultLink(read_result(given, world), str(given))
        if holds_image(given):
            return FieldLink(given, world)
    return MatrixLink(given, world)
