"""Boxes of indices, and how an array too large to hold is cut into them."""

import itertools
import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from claire_py.geometry import Array, Box, Shape, box_shape

CHUNK = 1 << 20
"""Voxels that one thread works on at a time."""

_LONGEST_ROW, _NEIGHBOURHOOD = 2048, 128


def box_of(first: Iterable[int], end: Iterable[int]) -> Box:
    return tuple(slice(int(a), int(b)) for a, b in zip(first, end, strict=True))


def whole(shape: Shape) -> Box:
    return box_of([0] * len(shape), shape)


def corner(box: Box) -> Array:
    return np.array([side.start for side in box])


def size(box: Box) -> int:
    return math.prod(box_shape(box))


def grown(box: Box, margin: ArrayLike, shape: Shape) -> Box:
    """Return the box with a margin, as far as an array of this shape reaches."""
    low, high = corner(box) - margin, corner(box) + box_shape(box) + np.asarray(margin)
    return box_of(low.clip(0), np.minimum(high, shape))


def common(a: Box, b: Box) -> Box | None:
    sides = [slice(max(p.start, q.start), min(p.stop, q.stop)) for p, q in zip(a, b, strict=True)]
    return tuple(sides) if all(side.start < side.stop for side in sides) else None


def within(inner: Box, outer: Box) -> Box:
    """Return where a box lies in an array that holds the outer one."""
    first = corner(inner) - corner(outer)
    return box_of(first, first + box_shape(inner))


def cut(box: Box, sides: Shape) -> list[Box]:
    """Cut at the multiples of `sides`. Neighbours follow each other, as they read the same data."""
    parts = [
        [
            slice(max(first, side.start), min(first + step, side.stop))
            for first in range(side.start - side.start % step, side.stop, step)
        ]
        for side, step in zip(box, sides, strict=True)
    ]
    return sorted(
        itertools.product(*parts), key=lambda part: [side.start // _NEIGHBOURHOOD for side in part]
    )


def row_sides(shape: Shape, voxels: int = 0, longest: int = _LONGEST_ROW) -> Shape:
    """Return the sides of chunks with long rows, which lie in a file in few runs."""
    n0, n1, n2 = shape
    rows = max(1, (voxels or CHUNK) // (last := min(n2, longest)))
    middle = min(n1, rows // min(n0, 2 ** ((rows.bit_length() - 1) // 2)))
    return min(n0, rows // middle), middle, last


def compact_sides(shape: Shape) -> Shape:
    """Return the sides of chunks with little surface."""
    axes = 2 if shape[0] == 1 else 3
    return row_sides(shape, CHUNK, 2 ** math.ceil(math.log2(CHUNK) / axes))
