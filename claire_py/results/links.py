"""The maps that a chain is made of: results, matrices and any tool's displacement fields."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from pathlib import Path

import numpy as np
from nibabel.spatialimages import SpatialImage

from claire_py.boxes import box_of
from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Box, FileGrid, Grid, homogeneous, last_axes, move_points
from claire_py.io.fields import read_field, require_field
from claire_py.io.formats import holds_image
from claire_py.io.matrices import checked_matrix, from_convention
from claire_py.io.reading import open_image
from claire_py.io.source import Source
from claire_py.io.toolkits import toolkit_of
from claire_py.io.transforms.reading import is_itk_hdf5, read_transform
from claire_py.io.transforms.transform import TransformFile
from claire_py.kernels.backend import Backend
from claire_py.large.paged import Paged
from claire_py.maps.composite import Component, CompositeTransform
from claire_py.maps.mapping import Mapping, warp_of
from claire_py.maps.sampled import SampledMap, before_matrix
from claire_py.options import CONVENTIONS
from claire_py.results.container import is_result, read_result
from claire_py.results.finished import Registration
from claire_py.runtime import memory
from claire_py.runtime.sameness import require_same, require_same_file
from claire_py.runtime.world import ALONE, World

Given = str | os.PathLike[str] | Registration | Array
_FITTED_SIDE = 4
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

    @abstractmethod
    def components(self, inverse: bool, own_grid: bool) -> Sequence[Component]:
        """Return it so that each rank can move any chunk by itself.

        own_grid: only the nodes of the grid that it starts from will be moved.
        """

    def bytes_held(self, inverse: bool) -> float:
        """Return what each rank needs for `components`."""
        return 0

    @property
    def bytes_stored(self) -> int:
        """What all ranks together hold of it after `release`."""
        return 0

    def voxels(self, inverse: bool) -> int:
        """Return the size of the largest grid that `move` may work on."""
        return 0

    def release(self) -> None:  # noqa: B027
        """Free what `move` has made."""

    @property
    def files(self) -> Sequence["FieldLink"]:
        """Its fields that are still in their files."""
        return ()

    def own_warp(self, inverse: bool) -> Volume | None:
        """Return the displacement of the grid that it starts from, if that is at hand."""
        return None

    def prepare_on(self, backend: Backend) -> None:  # noqa: B027
        """Have `components` do there whatever is dear."""

    def place(self, fixed: FileGrid | None, moving: FileGrid | None) -> None:  # noqa: B027
        """Learn the grids that its neighbours in a chain have for its spaces."""


class ResultLink(Link):
    """Between their nodes, its warps are linear, as they are for a tool that reads their files."""

    def __init__(self, finished: Registration, name: str = "the result") -> None:
        self.finished, self.name, self.matrix = finished, name, finished.mapping.matrix
        self.fixed, self.moving = finished.fixed, finished.moving
        self._sampled: dict[bool, SampledMap] = {}

    def own_warp(self, inverse: bool) -> Volume:
        return self.finished.warp(inverse)

    def move(self, points: Array, inverse: bool) -> Array:
        matrix = np.linalg.inv(self.matrix) if inverse else self.matrix
        if not self.finished.mapping.deformations:
            return move_points(matrix, points)
        if self.finished.in_chunks:
            return CompositeTransform(self.components(inverse, False)).move(points)
        if inverse not in self._sampled:
            self._sampled[inverse] = SampledMap(self.own_warp(inverse), matrix)
        return self._sampled[inverse].move(points)

    @cached_property
    def _whole(self) -> Mapping:
        return self.finished.mapping.replicated()

    def prepare_on(self, backend: Backend) -> None:
        self._whole = self._whole.on(backend)

    def components(self, inverse: bool, own_grid: bool) -> Sequence[Component]:
        composite = self._whole.composite(inverse)
        if own_grid or not self._whole.deformations:
            return composite.components
        matrix = np.linalg.inv(self.matrix) if inverse else self.matrix
        grid = (self.finished.moving if inverse else self.finished.fixed).grid

        def read(box: Box) -> Array:
            return before_matrix(composite.warp(grid.part(box)), matrix)

        return (Paged(grid, read, grid.affine[:3, :3], order=1),), matrix

    def bytes_held(self, inverse: bool) -> float:
        return memory.MAP * sum(one.voxels for one in set(self.finished.mapping.deformations))

    @property
    def bytes_stored(self) -> int:
        deformations = set(self.finished.mapping.deformations)
        return memory.FIELD * sum(one.voxels * max(1, len(set(one.flows))) for one in deformations)

    def voxels(self, inverse: bool) -> int:
        if not (deformations := self.finished.mapping.deformations):
            return 0
        grid = (self.finished.moving if inverse else self.finished.fixed).grid
        return max(grid.size * (not self.finished.in_chunks), *(one.voxels for one in deformations))

    def release(self) -> None:
        self._sampled.clear()
        self.finished.mapping.release()


class FieldLink(Link):
    """As in ITK, a field is linear between its nodes, and moves nothing beyond its grid."""

    fixed: FileGrid

    def __init__(self, name: str, field: Volume | Source, fixed: FileGrid, world: World) -> None:
        self.name, self.field, self.fixed, self._world = name, field, fixed, world
        self._file = field if isinstance(field, Source) else None

    @classmethod
    def read(cls, source: Source, world: World) -> "FieldLink":
        """A large one is left in its file until it is needed whole."""
        require_field(source)
        large = memory.streams(world, source.file_grid.grid.size)
        field = source if large else read_field(source, world)
        return cls(source.name, field, source.file_grid, world)

    @property
    def warp(self) -> Volume:
        if isinstance(self.field, Source):
            memory.require(self._world, self.fixed.grid.size, memory.FILES, self.name)
            self.field = read_field(self.field, self._world)
        return self.field

    @property
    def files(self) -> Sequence["FieldLink"]:
        return [self] * isinstance(self.field, Source)

    def components(self, inverse: bool, own_grid: bool) -> Sequence[Component]:
        if inverse:
            return [SampledMap(self.warp.replicated(), self.matrix).preimages]
        field = self.field if isinstance(self.field, Source) else self.field.replicated()

        def read(box: Box) -> Array:
            if isinstance(field, Source):
                return read_field(field, ALONE, box).local
            return field.local[last_axes(*box)].copy()

        return [(Paged(self.fixed.grid, read, np.eye(3), order=1, bounded=True),)]

    def bytes_held(self, inverse: bool) -> float:
        return self.fixed.grid.size * (memory.FILES if inverse else 0 if self.files else 24)

    @property
    def bytes_stored(self) -> int:
        return 0 if self.files else memory.FIELD * self.fixed.grid.size

    def voxels(self, inverse: bool) -> int:
        return self.fixed.grid.size

    def release(self) -> None:
        vars(self).pop("sampled", None)
        self.field = self._file or self.field

    @cached_property
    def sampled(self) -> SampledMap:
        return SampledMap.fitted(self.warp, self.name)

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        if not isinstance(self.field, Source) or self.field.in_order:
            matrix = self.sampled.matrix
            del self.sampled  # A chain asks all its links, and has room for one.
            return matrix
        shape = np.minimum(self.fixed.grid.shape, _FITTED_SIDE)
        steps = (np.array(self.fixed.grid.shape) - 1) / (shape - 1).clip(1)
        few = Grid(
            tuple(shape.tolist()), self.fixed.grid.affine @ homogeneous(np.diag(steps.clip(1)))
        )
        nodes = np.rint(np.indices(few.shape).reshape(3, -1).T * steps).astype(int)
        with self._world.together():
            found = [read_field(self.field, ALONE, box_of(at, at + 1)).local for at in nodes]
        warp = Volume(few, ALONE, np.stack(found, 1).reshape(3, *shape))
        return SampledMap.fitted(warp, self.name).matrix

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
    """A bare matrix of FSL or AFNI means little without the grids, so it waits for its place.

    Until then it has only `stored`, and no `matrix`.
    """

    def __init__(self, name: str, stored: Array, transform: TransformFile | None = None) -> None:
        self.name, self.stored, self.transform = name, stored, transform
        if not (transform and transform.convention):
            self.matrix = stored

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
        return CompositeTransform(self.components(inverse, False)).move(points)

    def components(self, inverse: bool, own_grid: bool) -> Sequence[Component]:
        return [np.linalg.inv(self.matrix) if inverse else self.matrix]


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

    def components(self, inverse: bool, own_grid: bool) -> Sequence[Component]:
        parts = self._parts[:: -1 if inverse else 1]
        return [component for part in parts for component in part.components(inverse, False)]

    def bytes_held(self, inverse: bool) -> float:
        return sum(part.bytes_held(inverse) for part in self._parts)

    @property
    def bytes_stored(self) -> int:
        return sum(part.bytes_stored for part in self._parts)

    def voxels(self, inverse: bool) -> int:
        return sum(part.voxels(inverse) for part in self._parts)

    def release(self) -> None:
        for part in self._parts:
            part.release()

    @property
    def files(self) -> Sequence[FieldLink]:
        return [file for part in self._parts for file in part.files]

    def as_field(self, grid: FileGrid, world: World) -> FieldLink:
        warp = warp_of(lambda points: self.move(points, False), grid.grid, world)
        return FieldLink(self.name, warp, grid, world)


def open_link(given: Given, world: World, convention: str | None = None) -> Link:
    """convention: of a bare matrix. A path may name it too, as in greedy:affine.mat."""
    link = _open(given, world, convention)
    foreign = isinstance(link, FieldLink) and convention not in ("itk", "greedy")
    if convention and (foreign or isinstance(link, ResultLink) or isinstance(given, np.ndarray)):
        raise InputError(f"{link.name} is no file with a bare matrix; do not call it {convention}")
    if isinstance(link, MatrixLink | ResultLink):
        stated = link.stored if isinstance(link, MatrixLink) else link.matrix
        matrix = (stated.round(9) + 0.0).astype(np.float32).tolist()
        require_same(world, link.name, (matrix, convention))
    return link


def _open(given: Given, world: World, convention: str | None) -> Link:
    if isinstance(given, Registration):
        return ResultLink(given)
    if toolkit_of(given) or isinstance(given, SpatialImage):
        return FieldLink.read(open_image(given, world, "field"), world)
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
            return FieldLink.read(open_image(path, world, in_chunks=True), world)
    require_same_file(world, path)
    with world.together():
        transform = read_transform(path, convention)
    return link_of(path, transform, world)


def link_of(path: Path, transform: TransformFile, world: World) -> Link:
    parts: list[Link] = [
        FieldLink.read(part, world) if isinstance(part, Source) else MatrixLink(str(path), part)
        for part in transform.parts
    ]
    if all(isinstance(part, MatrixLink) for part in parts):
        return MatrixLink(str(path), _product([part.matrix for part in parts]), transform)
    return CompositeLink(str(path), parts)


def _product(matrices: list[Array]) -> Array:
    return reduce(np.matmul, matrices[::-1])
