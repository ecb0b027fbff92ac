"""How each section lies on those near it, on either of its sides."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import numpy as np

from claire_py.geometry import Array
from claire_py.groupwise import spectrum
from claire_py.groupwise.fitting import ImageFit, fitted
from claire_py.groupwise.lattice import ControlLattice
from claire_py.groupwise.octaves import Octave
from claire_py.groupwise.turns import Silhouette, is_mirrored, likely_poses
from claire_py.kernels.backend import Backend
from claire_py.runtime.dealing import in_waves
from claire_py.runtime.deputies import Deputies
from claire_py.runtime.run import Run
from claire_py.stored import Json, rebuilt
from claire_py.workflows.cache import CacheEntry, RegistrationCache
from claire_py.workflows.stack.sections import SectionCopy

_COARSEST_SIDE, _FINEST_SIDE = 20, 500  # Pixels, of the octaves that a pose is fitted on.
_FREEDOM = 4.0  # Times the broad prior. With less, bends would pass for a mirror image.
_AS_MOUNTED = 1.03  # A turn must tell so much more, or a round section would take any.
_COARSEST_RADIUS = 20  # Pixels, of the tissue.
_HOPEFUL = 0.85  # Of the best information, to go on to a finer octave.
_KEPT_AT_ONCE = 64

Ends = tuple[int, int]


class SectionLink(NamedTuple):
    """matrix: rigid, from the first copy to the second. The rest is as `Pull` has it."""

    matrix: Array
    information: float
    likeness: float

    def stored(self) -> Json:
        return {**self._asdict(), "matrix": self.matrix.tolist()}

    @classmethod
    def restored(cls, fields: Json) -> "SectionLink":
        return rebuilt(cls, fields, matrix=np.array(fields["matrix"]))


def _by_side(fits: list[ImageFit]) -> list[list[ImageFit]]:
    return [[one for one in fits if is_mirrored(one.matrix) == side] for side in (False, True)]


class Copies(NamedTuple):
    """each: by their numbers. depth: their octaves. finest: that on which likeness is taken."""

    each: dict[int, SectionCopy]
    depth: int
    finest: int
    backend: Backend

    @classmethod
    def of(cls, copies: Sequence[SectionCopy], backend: Backend) -> "Copies":
        side = float(np.median([one.grid.longest_side for one in copies]))
        depth = max(1, 1 + math.floor(math.log2(side / _COARSEST_SIDE)))
        finest = max(0, math.ceil(math.log2(side / _FINEST_SIDE)))
        return cls(dict(enumerate(copies)), depth, finest, backend)

    def only(self, numbers: Iterable[int]) -> "Copies":
        return self._replace(each={number: self.each[number] for number in numbers})

    def octaves(self, number: int, count: int | None = None) -> list[Octave]:
        return self.each[number].octaves(count or self.depth, self.backend)

    def silhouette(self, number: int) -> Silhouette:
        return Silhouette(self.octaves(number))


def _both_sides(two: Copies) -> list[SectionLink | None]:
    here, there = map(two.octaves, two.each)
    lattice, shapes = ControlLattice(here[two.finest].grid), (Silhouette(here), Silhouette(there))
    variances, poses = _FREEDOM * spectrum.broad(lattice), likely_poses(*shapes)

    def fit(level: int, matrix: Array, modes: Array | None = None) -> ImageFit:
        one = slice(level, level + 1)
        return fitted(here[one], there[one], lattice, variances, matrix, modes)

    def merit(one: ImageFit) -> float:
        return one.pull.information * (_AS_MOUNTED if one.matrix is poses[0] else 1)

    # A coarser octave would lose what the search has found.
    top = round(math.log2(max(1, min(one.radius for one in shapes) / _COARSEST_RADIUS)))
    top = int(np.clip(top, two.finest, two.depth - 1))
    fits = [fit(top, pose) for pose in poses]
    for level in range(top - 1, two.finest - 1, -1):
        hopeful = []
        for side in _by_side(fits):
            hopeful += [one for one in side if merit(one) >= _HOPEFUL * max(map(merit, side))]
        fits = [fit(level, one.matrix, one.modes) for one in hopeful]
    best = (max(side, key=merit, default=None) for side in _by_side(fits))
    return [
        one and SectionLink(one.rigid(lattice), one.pull.information, one.pull.likeness)
        for one in best
    ]


class LinkTable:
    """Each link is found when it is first asked for, by all ranks together."""

    def __init__(
        self, copies: Copies, cache: RegistrationCache, run: Run, deputies: Deputies
    ) -> None:
        self.copies, self._cache, self._run, self._deputies = copies, cache, run, deputies
        self._found: dict[Ends, list[SectionLink | None]] = {}

    def find(self, wanted: Iterable[Ends], news: bool = False) -> None:
        ends = [one for one in dict.fromkeys(wanted) if one not in self._found]
        for first in range(0, len(ends), step := _KEPT_AT_ONCE * self._run.world.size):
            some = ends[first : first + step]
            finding = functools.partial(self._entry, some)
            noted = self._cache.note(("links", str(some)), self._run.world, finding)
            for one, sides in zip(some, cast(list[list[Json | None]], noted["links"]), strict=True):
                self._found[one] = [SectionLink.restored(side) if side else None for side in sides]
            if news:
                self._run.tell("pose", f"{first + len(some)} of {len(ends)} pairs of neighbours")

    def _entry(self, ends: list[Ends]) -> CacheEntry:
        found = in_waves(self._run.world, _both_sides, ends, self.copies.only, None, self._deputies)
        return {"links": [[side and side.stored() for side in sides] for sides in found]}, {}

    def sides(self, ends: Ends) -> list[SectionLink | None]:
        """Return the plain link, and the mirrored one unless that is hopeless."""
        return self._found[ends]

    def best(self, ends: Ends) -> SectionLink:
        return max(filter(None, self._found[ends]), key=lambda link: link.information)

    def likeness(self, one: int, other: int) -> float:
        return self.best((one, other) if (one, other) in self._found else (other, one)).likeness


def neighbours(numbers: Sequence[int], reach: int = 2) -> list[Ends]:
    return [(i, j) for at, i in enumerate(numbers) for j in numbers[at + 1 : at + 1 + reach]]
