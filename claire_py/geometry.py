"""Grids and their place in the world, which is RAS millimetres.

Inside the package every image is a C-ordered 3D array whose axes run as nearly as possible
towards superior, anterior and right. A 2D image has length 1 along axis 0. `FileGrid` converts
between that and the order in which a file holds its voxels, so no method sees the difference.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import EllipsisType
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from claire_py.errors import InputError

Array: TypeAlias = np.ndarray
Shape = tuple[int, ...]
Box = tuple[slice, ...]
Index = tuple[EllipsisType | slice | int | Array, ...]

TOWARDS = ("LR", "PA", "IS")
"""The letters for the negative and the positive end of each axis of the world."""


def homogeneous(linear: ArrayLike | None = None, shift: ArrayLike = 0.0) -> Array:
    """Return the 4×4 matrix of x → linear · x + shift."""
    matrix = np.eye(4)
    if linear is not None:
        matrix[:3, :3] = linear
    matrix[:3, 3] = shift
    return matrix


def about(centre: Array, linear: Array) -> Array:
    """Return the 4×4 matrix that applies `linear` and keeps `centre` in place."""
    return homogeneous(linear, centre - linear @ centre)


def move_points(matrix: Array, points: Array) -> Array:
    """Apply a 4×4 matrix to points of shape (..., 3)."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def polar(matrix: Array) -> tuple[Array, Array]:
    """Split a matrix into a turn, and the stretch that comes before it."""
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right, right.T * sizes @ right


def nearest_axes(cosines: Array) -> Shape:
    """Return a different column for each row, so that their entries are the largest in all."""
    return max(
        itertools.permutations(range(3)), key=lambda axes: np.abs(cosines[range(3), axes]).sum()
    )


def geometric_mean(sides: Array) -> float:
    """Return the side of a cube as large as a box."""
    return float(sides.prod() ** (1 / len(sides)))


def size_text(shape: Sequence[int]) -> str:
    """Return an inner shape as users say it, with x first."""
    return "x".join(str(n) for n in shape[::-1] if n > 1)


def box_shape(box: Box) -> Shape:
    return tuple(side.stop - side.start for side in box)


def last_axes(*index: slice | int | Array) -> Index:
    """Return an index that leaves any leading axes whole."""
    return (..., *index)


@dataclass(frozen=True, eq=False)
class Grid:
    """A lattice of `shape` nodes; `affine` takes an array index to the world."""

    shape: Shape
    affine: Array

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def planar(self) -> bool:
        return self.shape[0] == 1

    @property
    def axes(self) -> list[int]:
        """The axes along which things can move."""
        return [1, 2] if self.planar else [0, 1, 2]

    @cached_property
    def spacing(self) -> Array:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def finest_spacing(self) -> float:
        return float(self.spacing[self.axes].min())

    @property
    def longest_side(self) -> float:
        return float((self.spacing * self.shape)[self.axes].max())

    @cached_property
    def to_index(self) -> Array:
        return np.linalg.inv(self.affine)

    @property
    def centre(self) -> Array:
        return move_points(self.affine, (np.array(self.shape) - 1) / 2)

    @property
    def corners(self) -> Array:
        indices = itertools.product(*[(0, n - 1) for n in self.shape])
        return move_points(self.affine, np.array(list(indices), float))

    @cached_property
    def directions(self) -> Array:
        """Orthonormal columns nearest to the grid's axes; of a plane, column 0 is the normal."""
        return polar(self.affine[:3, :3] / self.spacing)[0]

    def scaling(self, factor: float) -> Array:
        """Return the 3×3 matrix that scales along the grid's axes, and not across a plane."""
        spanned = self.directions[:, self.axes]
        return np.eye(3) + (factor - 1) * spanned @ spanned.T

    def growth(self, matrix: Array) -> float:
        """Return the mean factor by which a matrix scales lengths along the grid's axes."""
        stretches = np.linalg.svd(matrix[:3, :3] @ self.directions[:, self.axes])[1]
        return float(stretches.prod() ** (1 / len(stretches)))

    def contains(self, indices: Array) -> Array:
        """Tell which indices, of shape (3, ...), lie within a voxel of the grid."""
        inside = np.ones(indices.shape[1:], bool)
        for axis in self.axes:
            inside &= (indices[axis] >= -0.5) & (indices[axis] < self.shape[axis] - 0.5)
        return inside

    def window(self, start: Sequence[int] | Array, shape: Sequence[int] | Array) -> "Grid":
        """Return a part of the same lattice, which may reach beyond this grid."""
        return Grid(tuple(int(n) for n in shape), self.affine @ homogeneous(shift=start))

    def part(self, box: Box) -> "Grid":
        return self.window([side.start for side in box], box_shape(box))

    def resized(self, shape: Sequence[int] | Array) -> "Grid":
        """Return the grid of `shape` over the same period, with the same first node."""
        steps = np.diag(np.divide(self.shape, shape))
        return Grid(tuple(int(n) for n in shape), self.affine @ homogeneous(steps))

    def meets(self, other: "Grid") -> bool:
        """Whether the box around the other grid reaches into this one."""
        indices = move_points(self.to_index, other.corners)
        return bool(((indices.max(0) > -1) & (indices.min(0) < self.shape))[self.axes].all())

    def matches(self, other: "Grid") -> bool:
        if self.shape != other.shape:
            return False
        return bool(
            np.abs(
                move_points(self.to_index, other.corners - self.corners) - self.to_index[:3, 3]
            ).max()
            < 1e-3
        )


class Overruled(NamedTuple):
    """What a file said of itself, where its user has said otherwise.

    own_axes, affine: the file's. axes: the user's. turned: the user gave an orientation.
    """

    own_axes: str
    axes: str
    affine: Array
    turned: bool


@dataclass(frozen=True, eq=False)
class FileGrid:
    """A grid as a file describes it: `shape` and `affine` in nibabel's axis order.

    unit, form: how a NIfTI header stated the affine, so that outputs can state it alike.
    """

    shape: Shape
    affine: Array
    ndim: int = 3
    unit: str = "mm"
    form: int = 1
    overruled: Overruled | None = None

    @cached_property
    def spacing(self) -> Array:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def cosines(self) -> Array:
        return self.affine[:3, :3] / self.spacing

    @property
    def plumb_cosines(self) -> Array:
        """As columns, the directions of the world that are nearest to the voxel axes."""
        rows, nearest = nearest_axes(self.cosines.T), np.zeros((3, 3))
        nearest[rows, range(3)] = np.where(self.cosines[rows, range(3)] < 0, -1, 1)
        return nearest

    @cached_property
    def orientation(self) -> tuple[Shape, tuple[bool, ...]]:
        """For each inner axis: the file axis that it is, and whether it runs the other way."""
        cosines = self.cosines[::-1]
        order = nearest_axes(cosines)
        flipped = {axis: bool(cosines[i, axis] < 0) for i, axis in enumerate(order)}
        thin_first = tuple(sorted(order, key=lambda axis: self.shape[axis] > 1))
        return thin_first, tuple(flipped[axis] for axis in thin_first)

    @property
    def order(self) -> Shape:
        return self.orientation[0]

    @property
    def flips(self) -> tuple[bool, ...]:
        return self.orientation[1]

    @cached_property
    def grid(self) -> Grid:
        to_file = np.zeros((4, 4))
        to_file[3, 3] = 1
        for inner, (axis, flipped) in enumerate(zip(self.order, self.flips, strict=True)):
            to_file[axis, inner] = -1 if flipped else 1
            to_file[axis, 3] = self.shape[axis] - 1 if flipped else 0
        affine = self.affine @ to_file
        shape = tuple(self.shape[axis] for axis in self.order)
        if shape[0] == 1:
            # A plane has no thickness of its own: make it upright and as fine as its pixels.
            normal = np.cross(affine[:3, 2], affine[:3, 1])
            affine[:3, 0] = normal / np.sqrt(np.linalg.norm(normal))
        return Grid(shape, affine)

    @property
    def axial_plane(self) -> bool:
        """Whether ITK takes this for a 2D image, whose transforms have two components."""
        tilt = np.abs(self.affine[2, :2]) / np.linalg.norm(self.affine[:3, :2], axis=0)
        return self.shape[2] == 1 and bool(tilt.max() < 1e-6)

    def axis(self, letter: str) -> Array:
        """Return the step in the world along the voxel axis i, j or k."""
        return self.affine[:3, "ijk".index(letter)]

    def file_box(self, box: Box) -> Box:
        """Return where an inner box lies in the file."""
        sides = {}
        for side, axis, flipped in zip(box, self.order, self.flips, strict=True):
            n = self.shape[axis]
            sides[axis] = slice(n - side.stop, n - side.start) if flipped else side
        return tuple(sides[axis] for axis in range(3))

    def inner_box(self, box: Box) -> Box:
        """Undo `file_box`."""
        sides = [(box[axis], self.shape[axis]) for axis in self.order]
        return tuple(
            slice(n - side.stop, n - side.start) if flipped else side
            for (side, n), flipped in zip(sides, self.flips, strict=True)
        )

    def to_inner(self, array: Array) -> Array:
        return self._flip(array.transpose(self.order))

    def to_file(self, array: Array) -> Array:
        return self._flip(array).transpose(np.argsort(self.order))

    def _flip(self, array: Array) -> Array:
        return array[tuple(slice(None, None, -1 if flipped else 1) for flipped in self.flips)]


def require_one_dimension(name: str, grid: Grid, other_name: str, other: Grid, remedy: str) -> None:
    if grid.planar != other.planar:
        raise InputError(
            f"{name} is {len(grid.axes)}D and {other_name} is {len(other.axes)}D; {remedy}"
        )


def generators(model: str, grid: Grid, thin: Array | None = None) -> Array:
    """Return 4×4 matrices that span a model's small motions about the grid's centre.

    Translations come first. A unit of each moves the grid's points by about a unit of length.
    thin: the normal of a slab. It stays upright, and grows as the slab's plane does.
    """
    axes = [grid.directions[:, axis] for axis in grid.axes]
    if model == "affine" and thin is None:
        linear = [np.outer(a, b) for a in axes for b in axes]
    else:
        linear = [np.outer(b, a) - np.outer(a, b) for a, b in itertools.combinations(axes, 2)]
        linear += [] if model == "rigid" else [np.transpose(axes) @ axes]
    if model == "affine" and thin is not None and not grid.planar:
        a, b = np.linalg.svd(thin[None])[2][1:]
        linear += [np.outer(a, a) - np.outer(b, b), np.outer(a, b) + np.outer(b, a)]
    basis = np.zeros((len(axes) + len(linear), 4, 4))
    basis[len(axes) :, :3, :3] = np.array(linear) / (grid.longest_side / 3)
    basis[:, :3, 3] = np.r_[axes, -basis[len(axes) :, :3, :3] @ grid.centre]
    return basis


def rotation(vector: Array) -> Array:
    """Return the 3×3 matrix that turns about a vector, by its length."""
    return exponential(np.pad(np.cross(np.eye(3), vector), (0, 1)))[:3, :3]


def exponential(motion: Array) -> Array:
    """Return the matrix exponential; SciPy's takes longer to import than a linear stage to run."""
    squarings = max(0, math.ceil(math.log2(4 * np.abs(motion[:3, :3]).sum() + 1e-30)))
    result = identity = np.eye(4)
    for order in range(12, 0, -1):
        result = identity + motion @ result / (order * 2**squarings)
    return np.linalg.matrix_power(result, 2**squarings)
