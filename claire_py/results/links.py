"""The maps that a chain is made of: results, matrices and any tool's displacement fields."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid, move_points
from claire_py.io.fields import read_field
from claire_py.io.formats import holds_image
from claire_py.io.matrices import checked_matrix, from_convention
from claire_py.io.reading import open_image
from claire_py.io.source import Source
from claire_py.io.transforms.reading import is_itk_hdf5, read_transform
from claire_py.io.transforms.transform import Transform
from claire_py.options import CONVENTIONS
from claire_py.parallel.sameness import require_same, require_same_file
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import World
from claire_py.results.container import is_result, read_result
from claire_py.results.finished import Finished
from claire_py.transport.mapping import warp_of
from claire_py.transport.sampled import SampledMap

Given = str | os.PathLike[str] | Finished | Array
_CLAIMED = re.compile(rf"({'|'.join(CONVENTIONS)}):(.+)")


class Link(ABC):
    """A map from fixed to moving points.

    fixed, moving: the grids of its spaces, where it knows them. matrix: its linear part.
    assumptions: what had to be assumed to read it.
    """

    name: str
    matrix: Array
    fixed: FileGrid | None = None
    moving: FileGrid | None = None
    assumptions: Sequence[str] = ()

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

    def __init__(self, name: str, warp: Volume, fixed: FileGrid) -> None:
        self.name, self.warp, self.fixed = name, warp, fixed

    @classmethod
    def read(cls, source: Source, world: World) -> "FieldLink":
        return cls(source.name, read_field(source, world), source.file_grid)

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
    """A bare matrix of FSL or AFNI means little without the grids, so it waits for its place."""

    def __init__(self, name: str, stored: Array, transform: Transform | None = None) -> None:
        self.name, self.matrix, self.stored, self.transform = name, stored, stored, transform

    def convert(self, fixed: FileGrid | None, moving: FileGrid | None) -> None:
        if self.transform and (convention := self.transform.convention):
            self.matrix = from_convention(self.stored, convention, fixed, moving, self.name)
            if convention == "afni" and not (fixed and moving):
                self.assumptions = ["is AFNI's, which is right here only if no image is oblique"]

    def place(self, fixed: FileGrid | None, moving: FileGrid | None) -> None:
        self.convert(fixed, moving)
        solid = any(grid and not grid.grid.planar for grid in (fixed, moving))
        if self.transform and self.transform.dimension == 2 and solid:
            raise InputError(f"{self.name} is 2D and its images are 3D; give a 3D transform")

    def move(self, points: Array, inverse: bool) -> Array:
        return move_points(np.linalg.inv(self.matrix) if inverse else self.matrix, points)


class CompositeLink(Link):
    """Matrices and fields from one file, in the order in which a fixed point passes them."""

    def __init__(self, name: str, parts: Sequence[Link]) -> None:
        self.name, self._parts = name, parts
        self.fixed, self.moving = parts[0].fixed, None

    @property
    def matrix(self) -> Array:  # type: ignore[override]
        return _product([part.matrix for part in self._parts])

    def move(self, points: Array, inverse: bool) -> Array:
        for part in self._parts[:: -1 if inverse else 1]:
            points = part.move(points, inverse)
        return points

    def as_field(self, grid: FileGrid, world: World) -> FieldLink:
        warp = warp_of(lambda points: self.move(points, False), grid.grid, world)
        return FieldLink(self.name, warp, grid)


def open_link(given: Given, world: World, convention: str | None = None) -> Link:
    """convention: of a bare matrix. A path may name it too, as in greedy:affine.mat."""
    link = _open(given, world, convention)
    foreign = isinstance(link, FieldLink) and convention not in ("itk", "greedy")
    if convention and (foreign or isinstance(link, ResultLink) or isinstance(given, np.ndarray)):
        raise InputError(f"{link.name} is no file with a bare matrix; do not call it {convention}")
    if isinstance(link, MatrixLink | ResultLink):
        matrix = (link.matrix.round(9) + 0.0).astype(np.float32).tolist()
        require_same(world, link.name, (matrix, convention))
    return link


def _open(given: Given, world: World, convention: str | None) -> Link:
    if isinstance(given, Finished):
        return ResultLink(given)
    if not isinstance(given, str | os.PathLike):
        return MatrixLink("the matrix", checked_matrix(given, "the matrix"))
    path = Path(given)
    claimed = None if path.exists() else _CLAIMED.fullmatch(str(path))
    require_same(world, str(path), claimed and claimed[1])
    if claimed:
        return open_link(claimed[2], world, claimed[1])
    with world.together():
        if not path.exists():
            raise InputError(f"{path} does not exist; check the path")
    if not world.broadcast(is_itk_hdf5(path)):
        if world.broadcast(is_result(path)):
            return ResultLink(read_result(path, world), str(path))
        if world.broadcast(holds_image(path)):
            return FieldLink.read(open_image(path, world), world)
    require_same_file(world, path)
    with world.together():
        transform = read_transform(path, convention)
    parts: list[Link] = [
        FieldLink.read(part, world) if isinstance(part, Source) else MatrixLink(str(path), part)
        for part in transform.parts
    ]
    if all(isinstance(part, MatrixLink) for part in parts):
        return MatrixLink(str(path), _product([part.matrix for part in parts]), transform)
    return CompositeLink(str(path), parts)


def _product(matrices: list[Array]) -> Array:
    return reduce(np.matmul, matrices[::-1])
