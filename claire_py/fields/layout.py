"""Which rank holds which pencil of an array."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from claire_py.geometry import Array, Box, Shape, box_shape, last_axes
from claire_py.kernels.backend import backend_of
from claire_py.runtime.world import World


def pencil_parts(ranks: int, shape: Shape, slabs: bool) -> Shape:
    """Split the first two axes as evenly as the rank count allows; a plane, by rows."""
    if shape[0] == 1:
        return 1, ranks, 1
    q = max(q for q in range(1, 2 if slabs else math.isqrt(ranks) + 1) if ranks % q == 0)
    return ranks // q, q, 1


@dataclass(frozen=True)
class Layout:
    """`shape` cut into `parts` along each axis, with ranks in C order.

    Pencils may be empty, as are those of any ranks beyond the parts.
    """

    world: World
    shape: Shape
    parts: Shape

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def pencils(world: World, shape: Shape) -> "Layout":
        return Layout(world, shape, pencil_parts(world.size, shape, world.slabs))

    def resized(self, shape: Shape) -> "Layout":
        return replace(self, shape=tuple(shape))

    @functools.cached_property
    def cuts(self) -> list[Array]:
        return [
            np.arange(parts + 1) * (n // parts) + np.minimum(np.arange(parts + 1), n % parts)
            for n, parts in zip(self.shape, self.parts, strict=True)
        ]

    @functools.cached_property
    def place(self) -> Shape:
        return tuple(int(i) for i in np.unravel_index(self.world.rank, self.parts))

    def rank_at(self, place: Shape) -> int:
        return (place[0] * self.parts[1] + place[1]) * self.parts[2] + place[2]

    def neighbour(self, axis: int, part: int) -> int:
        """Return the rank that holds `part` of an axis, and this rank's part of the others."""
        return self.rank_at((*self.place[:axis], part, *self.place[axis + 1 :]))

    def side(self, axis: int, part: int) -> slice:
        return slice(int(self.cuts[axis][part]), int(self.cuts[axis][part + 1]))

    @functools.cached_property
    def box(self) -> Box:
        if self.world.rank >= math.prod(self.parts):
            return (slice(0, 0),) * 3
        return tuple(self.side(axis, part) for axis, part in enumerate(self.place))

    @functools.cached_property
    def local_shape(self) -> Shape:
        return box_shape(self.box)

    @functools.cached_property
    def origin(self) -> Shape:
        return tuple(side.start for side in self.box)

    def parts_of(self, axis: int, indices: Array) -> Array:
        return np.searchsorted(backend_of(indices).put(self.cuts[axis]), indices, "right") - 1

    def overlaps(self, box: Box) -> Iterator[tuple[int, Box]]:
        """Yield each rank that holds some of `box`, and that piece, from the box's corner."""
        pieces: list[list[tuple[int, slice]]] = [[], [], []]
        for axis, side in enumerate(box):
            for part in range(self.parts[axis]):
                held = self.side(axis, part)
                low, high = max(held.start, side.start), min(held.stop, side.stop)
                if low < high:
                    pieces[axis].append((part, slice(low - side.start, high - side.start)))
        for piece in itertools.product(*pieces):
            place, sides = zip(*piece, strict=True)
            yield self.rank_at(place), sides

    def placed(self, local: Array) -> Array:
        """Return the whole array with this rank's pencil in it, and zeros elsewhere."""
        whole = np.zeros(local.shape[:-3] + self.shape, local.dtype)
        whole[last_axes(*self.box)] = local
        return whole

    def assemble(self, local: Array) -> Array:
        """Return the whole array on every rank: for small ones, or at a user's request."""
        if self.world.size == 1:
            return local
        whole = self.placed(local)
        for part in np.array_split(whole.reshape(-1).view(np.uint8), 1 + (whole.nbytes >> 30)):
            part[...] = self.world.sum(part)
        return whole
