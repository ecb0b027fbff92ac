"""The global, rigid, similarity and affine stages."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, homogeneous
from claire_py.global_search.poses import Body, pose, upright
from claire_py.global_search.search import CAREFUL, GLANCE, ROUGH, Candidate, Search
from claire_py.kernels.linear_sums import Device
from claire_py.linear.alignment import Aligner
from claire_py.linear.descent import descend
from claire_py.pipeline.agreement import Agreement, agreement
from claire_py.pipeline.field_of_view import within_scan
from claire_py.pipeline.run import Run
from claire_py.pipeline.subject import Subject
from claire_py.spectral.pyramid import pyramid

LINEAR = ("global", "rigid", "similarity", "affine")
_LEAST_OVERLAP = 0.02
_MOST_DIFFERENCE_IF_ALIKE = 0.3  # A correlation of 0.85.
# For each effort: the voxels of the level in 3D and in 2D, and the most evaluations.
_EFFORTS = {GLANCE: (3000, 2000, 0), ROUGH: (3000, 2000, 15), CAREFUL: (25_000, 10_000, 15)}
_ENOUGH_BEFORE_ANOTHER_STAGE = 60_000


class LinearStages:
    def __init__(self, fixed: Subject, moving: Subject, run: Run, device: Device) -> None:
        self.fixed, self.moving, self._run = fixed, moving, run
        here = pyramid(*fixed.cropped(), device)
        there = pyramid(moving.image, moving.mask, device, like=here[0])
        # Further from the optimum, a background of zeros still says where the anatomy is not.
        here[0], there[0] = within_scan(here[0], fixed), within_scan(there[0], moving)
        self.aligner = Aligner(here, there, run.world, device)

    @cached_property
    def _bodies(self) -> list[Body]:
        bodies = []
        for subject, levels in (
            (self.fixed, self.aligner.fixed),
            (self.moving, self.aligner.moving),
        ):
            level = min(levels, key=lambda level: abs(math.log(level.grid.size / 10_000)))
            density = np.abs(level.image.block - subject.background)
            if (
                self.fixed.mask is not None
                and self.moving.mask is not None
                and level.mask is not None
            ):
                density = (density + 0.05) * level.mask.block
            bodies.append(Body.of((density - 0.03).clip(1e-9, 0.5), level.grid))
        return bodies

    def starts(self, scalable: bool) -> list[Candidate]:
        fixed, moving = self._bodies
        turn = upright(self.fixed.grid, self.moving.grid)
        middles = homogeneous(turn, self.moving.grid.centre - turn @ self.fixed.grid.centre)
        starts = [Candidate("headers", np.eye(4))] if (turn == np.eye(3)).all() else []
        starts += [
            Candidate("centres of mass", pose(fixed, moving, turn)),
            Candidate("image centres", middles),
        ]
        if scalable and abs(math.log(ratio := moving.radius / fixed.radius)) > 0.1:
            starts.append(Candidate("centres of mass", pose(fixed, moving, ratio * turn)))
        return starts

    def _search(self, model: str) -> Search:
        def judge(matrix: Array, effort: int) -> tuple[Array, float]:
            *sizes, limit = _EFFORTS[effort]
            level = self.aligner.level_near(sizes[self.fixed.grid.planar])
            measure = self.aligner.measure("mi", level, matrix, alone=True)
            fit = descend(measure, matrix, model, 0.05, limit)
            growth = abs(np.linalg.det(fit.matrix) / np.linalg.det(matrix)) ** (
                1 / len(level.grid.axes)
            )
            if not fit.overlap or not 0.55 < growth < 1.8:
                return matrix, 0.0
            # A small overlap holds information by chance.
            return fit.matrix, -fit.value * math.sqrt(fit.overlap)

        return Search(*self._bodies, judge, model != "rigid", self._run.world, self.aligner.device)  # type: ignore[call-arg, arg-type]

    def run(
        self, stages: Sequence[str], metric: str, initial: Array | None
    ) -> tuple[Array, list[dict[str, Any]]]:
        """Return the matrix, and a record of each stage."""
        models, records = [stage for stage in stages if stage in LINEAR[1:]], list[dict[str, Any]]()
        scalable = models != ["rigid"]
        given = [] if initial is None else [Candidate("initial", initial)]
        began = self._run.seconds
        if "global" in stages:
            start, record = self._search("similarity" if scalable else "rigid").run(
                given or self.starts(scalable)
            )
            self._run.tell("global", f"pose found from the {start.route}")
            records.append({"stage": "global", **record, "seconds": self._run.seconds - began})
        elif given:
            start = given[0]
        else:
            search = self._search("rigid")
            start = search.best(
                search.best(self.starts(models[0] != "rigid"), ROUGH, 2), CAREFUL, 1
            )[0]
        matrix = start.matrix
        self.require_overlap(matrix)
        models = models or ["similarity"]
        for number, model in enumerate(models, 1):
            matrix, record = self._fit(model, metric, matrix, last=number == len(models))
            records.append(record | {"start": start.route})
        return matrix, records

    def _fit(
        self, model: str, metric: str, matrix: Array, last: bool
    ) -> tuple[Array, dict[str, Any]]:
        began, levels = self._run.seconds, self.aligner.fixed
        middle = levels.index(self.aligner.level_near(_ENOUGH_BEFORE_ANOTHER_STAGE))
        chosen, records = "mi" if metric == "auto" else metric, []
        coarsest = middle if metric == "ngf" else len(levels) - 1  # Coarse images have few edges.
        for number in range(coarsest, -1 if last else middle - 1, -1):
            if (
                metric == "auto"
                and model == "affine"
                and number == middle - 1
                and self._alike(matrix)
            ):
                chosen = "ncc"
            fit = self.aligner.fit(model, chosen, matrix, levels[number])
            matrix, shape, steps = fit.matrix, levels[number].grid.shape, len(fit.values) - 1
            self._run.tell(
                model, f"{size_text(shape)}: {chosen} {fit.value:.5g} after {steps} steps"
            )
            records.append({"shape": list(shape), "objective": fit.values, "steps": steps})
            self.require_overlap(matrix)
        return matrix, {
            "stage": model,
            "metric": chosen,
            "levels": records,
            "converged": fit.converged,
            "seconds": self._run.seconds - began,
        }

    def _alike(self, matrix: Array) -> bool:
        """Correlation aligns such images better; inside a mask, it follows a few bright voxels."""
        if self.fixed.mask is not None or self.moving.mask is not None:
            return False
        found = self.agreement(matrix)
        return found.same_contrast and found.squared_difference < _MOST_DIFFERENCE_IF_ALIKE

    def require_overlap(self, matrix: Array) -> None:
        level = self.aligner.level_near(20_000)
        measure = self.aligner.measure("ssd", level, matrix)
        other, covered = measure.moving, measure.resampled(matrix)[1]
        scale = abs(
            np.linalg.det(matrix[:3, :3])
            * np.linalg.det(level.grid.affine)
            / np.linalg.det(other.grid.affine)
        )
        sizes = [
            side.grid.size if side.mask is None else side.mask.block.sum()
            for side in (level, other)
        ]
        smaller = sizes[0] if level.grid.planar else min(sizes[0], sizes[1] / scale)
        if not covered.sum() > _LEAST_OVERLAP * smaller:
            raise InputError(
                f"{self.fixed.name} and {self.moving.name} do not overlap; "
                "check their headers, and "
                "add the global stage or give a better --initial"
            )

    def agreement(self, matrix: Array) -> Agreement:
        level = self.aligner.level_near(40_000 if self.fixed.grid.planar else 150_000)
        warped, covered = self.aligner.measure("ssd", level, matrix).resampled(matrix)
        return agreement(level.image, level.image.holding(warped), covered)


def size_text(shape: Sequence[int]) -> str:
    return "x".join(str(n) for n in shape[::-1] if n > 1)
