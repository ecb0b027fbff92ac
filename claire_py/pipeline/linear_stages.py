"""The rigid, similarity and affine stages."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, Grid, move_points
from claire_py.kernels.linear_sums import Device
from claire_py.linear.alignment import Aligner, weighted_size
from claire_py.matching.evidence import SIGNIFICANT
from claire_py.matching.judge import Judge, Polished
from claire_py.pipeline.agreement import Agreement, agreement
from claire_py.pipeline.field_of_view import within_scan
from claire_py.pipeline.run import Run
from claire_py.pipeline.subject import Subject
from claire_py.spectral.pyramid import pyramid

_LEAST_OVERLAP = 0.02
_MOST_DIFFERENCE_IF_ALIKE = 0.3  # A correlation of 0.85.
_ENOUGH_BEFORE_ANOTHER_STAGE = 60_000
_FEWEST_FOR_A_HISTOGRAM = 150
_LEAST_SUPPORT_KEPT = 0.75
_MOST_BLIND_STRETCH = 2.0


class LinearStages:
    def __init__(
        self, fixed: Subject, moving: Subject, judge: Judge, run: Run, device: Device
    ) -> None:
        self.fixed, self.moving = fixed, moving
        self._judge, self._run, self._device = judge, run, device

    @cached_property
    def aligner(self) -> Aligner:
        fixed, moving, device = self.fixed, self.moving, self._device
        here = pyramid(*fixed.cropped(), device)
        there = pyramid(moving.image, moving.mask, device, like=here[0])
        # Further from the optimum, a background of zeros still says where the anatomy is not.
        here[0], there[0] = within_scan(here[0], fixed), within_scan(there[0], moving)
        return Aligner(here, there, self._run.world, device)

    def within(self, fixed: Subject, moving: Subject, matrix: Array) -> "LinearStages":
        """Return the stages for these masks, on the part of the fixed image that is covered."""
        covered = replace(fixed, content=move_points(np.linalg.inv(matrix), moving.content))
        sizes = [np.ptp(subject.box(), axis=0).prod() for subject in (covered, fixed)]
        if (
            fixed.grid.meets(Grid(moving.grid.shape, np.linalg.solve(matrix, moving.grid.affine)))
            and 2 * sizes[0] < sizes[1]
            and self.fixed.mask is None
        ):
            fixed = covered
        if fixed is self.fixed and moving is self.moving:
            return self
        return LinearStages(fixed, moving, self._judge, self._run, self._device)

    def run(
        self, models: Sequence[str], metric: str, matrix: Array, seed: Array
    ) -> tuple[Array, list[dict[str, Any]]]:
        """Return the matrix, and a record of each stage. seed: near `matrix`, for the first try."""
        self.require_overlap(matrix)
        records = []
        for number, model in enumerate(models, 1):
            began = self._run.seconds
            matrix, record = self._judged_fit(model, metric, matrix, seed, number == len(models))
            seed = matrix
            self.require_overlap(matrix)
            records.append(record | {"seconds": self._run.seconds - began})
        return matrix, records

    def _judged_fit(
        self, model: str, metric: str, start: Array, seed: Array, last: bool
    ) -> tuple[Array, dict[str, Any]]:
        """Coarse levels reach far, but may lose a pose that rests on detail. Then try the finest
        alone, by its edges if the metric is ours to choose; and then leave it to the blocks.
        """
        judge, everything = self._judge, len(self.aligner.fixed) - 1
        thin = judge.world.broadcast(judge.thin(start))
        tries = (metric, everything, seed), ("ngf" if metric == "auto" else metric, 0, start)
        for measure, coarsest, origin in tries:
            matrix, record = self._fit(model, measure, coarsest, origin, last, thin)
            if self._credible(start, matrix, metric == "auto"):
                return matrix, record | {"fitted_by": record["metric"]}
            self._run.tell(model, f"the blocks do not bear out the fit by {record['metric']}")
        if (evidence := judge.evidence(start)).support >= SIGNIFICANT:
            first = evidence.scales.index(evidence.strongest)
            polished = judge.polished(Polished(start), model, first, len(judge.scales))
            start = judge.world.broadcast(polished.matrix)
        return start, record | {"fitted_by": "blocks", "converged": True}

    def _credible(self, start: Array, fitted: Array, chosen_for_user: bool) -> bool:
        """A fit must keep the start's support. With none to go by, it must not crush the image,
        nor leave the start far behind unless outlines match or the user chose the metric.
        """
        judge = self._judge
        before, after = (judge.evidence(matrix).support for matrix in (start, fitted))
        if max(before, after) >= SIGNIFICANT:
            return after > _LEAST_SUPPORT_KEPT * before
        stretches = np.linalg.svd(np.linalg.solve(start, fitted)[:3, :3])[1]
        if max(stretches[0], 1 / stretches[-1], stretches[0] / stretches[-1]) > _MOST_BLIND_STRETCH:
            return False
        strays = chosen_for_user and judge.differ(start, fitted)
        return not strays or judge.by_outlines().evidence(fitted).support >= SIGNIFICANT

    def _fit(
        self, model: str, metric: str, coarsest: int, matrix: Array, last: bool, thin: Array | None
    ) -> tuple[Array, dict[str, Any]]:
        levels, records = self.aligner.fixed, []
        middle = levels.index(self.aligner.level_near(_ENOUGH_BEFORE_ANOTHER_STAGE))
        chosen = metric
        if metric == "auto":
            chosen = "mi" if weighted_size(levels[0]) > _FEWEST_FOR_A_HISTOGRAM else "ncc"
        if metric == "ngf":  # Coarse images have few edges.
            coarsest = min(coarsest, middle)
        for number in range(coarsest, -1 if last else min(coarsest, middle) - 1, -1):
            if (
                metric == "auto"
                and model == "affine"
                and number == min(coarsest, middle - 1)
                and self._alike(matrix)
            ):
                chosen = "ncc"
            fit = self.aligner.fit(model, chosen, matrix, levels[number], thin)
            matrix, shape, steps = fit.matrix, levels[number].grid.shape, len(fit.values) - 1
            self._run.tell(
                model, f"{size_text(shape)}: {chosen} {fit.value:.5g} after {steps} steps"
            )
            if fit.overlap:
                records.append({"shape": list(shape), "objective": fit.values, "steps": steps})
        return matrix, {
            "stage": model,
            "metric": chosen,
            "levels": records,
            "converged": fit.converged,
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
