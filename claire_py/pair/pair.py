"""The two images as the stages get them, with what is dear to make from them and is shared."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, Grid, move_points
from claire_py.io.source import Source
from claire_py.kernels.arrays import total
from claire_py.kernels.backend import CPU, to_host
from claire_py.linear.alignment import Aligner
from claire_py.matching.judge import Judge
from claire_py.pair.agreement import Agreement, agreement, shared_information
from claire_py.pair.field_of_view import in_shared_view, within_scan
from claire_py.pair.judging import judge_of
from claire_py.pair.subject import Subject
from claire_py.runtime.run import Run
from claire_py.spectral.pyramid import pyramid

_LEAST_OVERLAP = 0.02
_UNLIKE = 20


class Pair:
    """Each part is made when it is first used, by all ranks together.

    whole: this pair before `within` narrowed it.
    """

    def __init__(self, sources: Sequence[Source], masks: Sequence[Source | None], run: Run) -> None:
        self.sources, self.masks, self._run = sources, masks, run

    @property
    def whole(self) -> "Pair":
        return self

    @cached_property
    def subjects(self) -> tuple[Subject, Subject]:
        def prepared(i: int) -> Subject:
            source, run = self.sources[i], self._run
            return Subject.of(source.name, source.grey(run.world), self.masks[i], run.backend)

        fixed, moving = self._run.each(prepared, (0, 1))
        return fixed, moving

    @property
    def fixed(self) -> Subject:
        return self.subjects[0]

    @property
    def moving(self) -> Subject:
        return self.subjects[1]

    @cached_property
    def judge(self) -> Judge:
        return judge_of(self.subjects, self._run)

    @cached_property
    def aligner(self) -> Aligner:
        """Both images' pyramids, and the linear fits on them."""
        fixed, moving = self._fitted()
        here = pyramid(*fixed.cropped())
        there = pyramid(moving.image, moving.mask, like=here[0])
        # Further from the optimum, a background of zeros still says where the anatomy is not.
        here[0], there[0] = within_scan(here[0], fixed), within_scan(there[0], moving)
        return Aligner(here, there, self._run.world)

    def _fitted(self) -> tuple[Subject, Subject]:
        return self.subjects

    def within(self, matrix: Array) -> "Pair":
        """Return the pair masked to the view that its images share under this matrix."""
        shared = _SharedView(self, matrix, self._run)
        for before, after in zip(self.subjects, shared.subjects, strict=True):
            if after is not before:
                news = f"{after.name} ends where the other goes on; that edge is ignored"
                self._run.tell("input", news)
        return self if shared._fitted() == self.subjects else shared

    def release(self) -> None:
        """Free all but the judge's small pictures. A later use reads the images again."""
        for pair in (self, self.whole):
            vars(pair).pop("subjects", None)
            vars(pair).pop("aligner", None)

    def overlaps(self, matrix: Array) -> bool:
        level = self.aligner.level_near(20_000)
        measure = self.aligner.measure("ssd", level, matrix)
        other, covered = measure.moving, measure.resampled(matrix)[1]
        scale = abs(
            np.linalg.det(matrix[:3, :3])
            * np.linalg.det(level.grid.affine)
            / np.linalg.det(other.grid.affine)
        )
        smaller = level.weight if level.grid.planar else min(level.weight, other.weight / scale)
        return bool(total(covered) > _LEAST_OVERLAP * smaller)

    def require_overlap(self, matrix: Array) -> None:
        if not self.overlaps(matrix):
            remedy = "check their headers, or add the global stage"
            raise InputError(
                f"{self.fixed.name} and {self.moving.name} do not overlap"
                + (f", and {doubt}" if (doubt := self.unlike_sizes) else f"; {remedy}")
            )

    @property
    def unlike_sizes(self) -> str:
        """A warning, if the headers make one image so much larger that a unit must be wrong."""
        small, large = sorted(self.subjects, key=lambda one: one.grid.longest_side)
        if (times := large.grid.longest_side / small.grid.longest_side) < _UNLIKE:
            return ""
        return (
            f"{large.name} is {times:.0f} times as long as {small.name}; check their voxel sizes, "
            f"which are {large.grid.finest_spacing:g} and {small.grid.finest_spacing:g} mm"
        )

    def agreement(self, matrix: Array) -> Agreement:
        level = self.aligner.level_near(40_000 if self.fixed.grid.planar else 150_000)
        warped, covered = to_host(self.aligner.measure("ssd", level, matrix).resampled(matrix))
        return agreement(level.image.on(CPU), level.image.holding(warped), covered)

    def likeness(self, matrix: Array) -> float:
        """Return how much one image tells of the other, from 0 to 1, under a rough pose."""
        level = self.aligner.level_near(20_000)
        warped = to_host(self.aligner.measure("ssd", level, matrix).resampled(matrix)[0])
        return self._run.world.broadcast(shared_information(to_host(level.image.block), warped))


class ReadyPair(Pair):
    """Of images that are at hand, and have no files to be read from again."""

    def __init__(self, fixed: Subject, moving: Subject, run: Run) -> None:
        super().__init__((), (None, None), run)
        self._subjects = fixed, moving

    @cached_property
    def subjects(self) -> tuple[Subject, Subject]:
        return self._subjects


class _SharedView(Pair):
    def __init__(self, whole: Pair, matrix: Array, run: Run) -> None:
        super().__init__(whole.sources, whole.masks, run)
        self._whole, self._matrix, self.judge = whole, matrix, whole.judge

    @property
    def whole(self) -> Pair:
        return self._whole

    @cached_property
    def subjects(self) -> tuple[Subject, Subject]:
        return in_shared_view(*self.whole.subjects, self.judge, self._matrix)

    def _fitted(self) -> tuple[Subject, Subject]:
        """Leave out the part of the fixed image that a small moving one does not cover."""
        (fixed, moving), matrix = self.subjects, self._matrix
        covered = replace(fixed, content=move_points(np.linalg.inv(matrix), moving.content))
        sizes = [np.ptp(subject.box(), axis=0).prod() for subject in (covered, fixed)]
        meet = fixed.grid.meets(
            Grid(moving.grid.shape, np.linalg.solve(matrix, moving.grid.affine))
        )
        small = meet and 2 * sizes[0] < sizes[1] and self.whole.fixed.mask is None
        return covered if small else fixed, moving
