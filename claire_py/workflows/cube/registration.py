"""Registers two images on the cube. Each has a leading axis of components."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.options import Options
from claire_py.runtime import memory
from claire_py.runtime.run import Run
from claire_py.solver import synthetic
from claire_py.solver.characteristics import Flow, Scheme
from claire_py.solver.checks import derivative_errors
from claire_py.solver.continuation import Continuation, solve
from claire_py.solver.history import LevelRecord, Solution
from claire_py.solver.images import ImageTerm, SolverImages
from claire_py.solver.memory import footprint
from claire_py.solver.schedule import Schedule
from claire_py.workflows.cube.cube import Cube
from claire_py.workflows.cube.flow import CubeFlow
from claire_py.workflows.cube.images import stretched

CubeImages = tuple[Array, Array]
"""The reference and the template."""


def synthetic_images(cube: Cube, number: int | None, scheme: Scheme, components: int) -> CubeImages:
    """number: of the velocity; None for the one without divergence."""
    number = synthetic.SOLENOIDAL if number is None else number
    (term,) = synthetic.images(cube.space, number, scheme).terms
    fixed, moving = (
        np.array([x, 1 - x] if components == 2 else [x] * components)
        for x in (term.fixed.local[0], term.moving.local[0])
    )
    return fixed, moving


def read_images(cube: Cube, reference: Sequence[str], template: Sequence[str]) -> CubeImages:
    fixed, moving = (
        np.array([cube.read(path) for path in paths]) for paths in (reference, template)
    )
    for path, image in zip([*reference, *template], [*fixed, *moving], strict=True):
        if not np.ptp(cube.volume(image).range()):
            raise InputError(
                f"{path} is constant, so there is nothing to align; check that it is the right file"
            )
    return fixed, moving


def laid_out(
    cube: Cube, images: CubeImages, rescale: bool, mask_path: str | None, weights: tuple[float, ...]
) -> SolverImages:
    def rescaled(image: Array) -> Array:
        low, high = cube.volume(image).range()
        return (image - low) / (high if high > 0 else high - low) if rescale else image

    mask = cube.volume(cube.read(mask_path)) if mask_path else None
    if mask is not None and not mask.range()[1] > 0:
        raise InputError(
            f"the mask {mask_path} is empty; give one that is positive over the anatomy"
        )
    fixed, moving = (cube.volume(np.array([rescaled(part) for part in image])) for image in images)
    term = ImageTerm(fixed, moving, mask, weights=weights or 1.0)
    return SolverImages(cube.space, cube.space.grid, (term,), periodic=True)


class CubeRegistration:
    """The solver of `register`, on images and a schedule that the caller has made."""

    def __init__(
        self, cube: Cube, laid: SolverImages, schedule: Schedule, start: Array | None
    ) -> None:
        settings = schedule.settings
        kind = Options(optimizer=settings.optimizer, solver=settings.method)
        if settings.preconditioner == "two-level":
            kind = replace(kind, preconditioner="two-level")
        per_voxel = footprint(kind).host
        memory.require(cube.world, cube.space.grid.size, per_voxel, "the solve")
        self._cube, self._solver = cube, Continuation(laid, schedule)
        (self.term,) = laid.terms
        if start is not None:
            self._solver.start_from(cube.volume(start))

    def solve(self, run: Run, stepped: Callable[[LevelRecord], None]) -> Solution:
        return solve(self._solver, run, stepped)

    def flow(self) -> CubeFlow:
        """Return the velocity so far, on the finest grid."""
        solver, space = self._solver, self._cube.space
        point = space.adopt(solver.point, solver.space)
        return CubeFlow(
            self._cube, Flow(space, point, solver.schedule.scheme), space.velocity(point)
        )

    def derivative_errors(self) -> dict[str, float]:
        solver = self._solver
        problem = solver.images.problem(
            solver.schedule, solver.state.queue[0], solver.space, solver.point
        )
        return derivative_errors(problem, solver.point)


def residual(term: ImageTerm, image: Array, inverted: bool) -> Array:
    difference = np.abs(term.fixed.local - image)
    return 1 - difference if inverted else difference


def as_probabilities(warped: Array) -> tuple[Array, Array]:
    """Return components that sum to 1 at most, and the background that they leave."""
    warped = warped.clip(0, 1)
    warped /= np.maximum(warped.sum(0), 1)
    return warped, 1 - warped.sum(0)


def in_range_of(cube: Cube, warped: Array, template: Array) -> list[Array]:
    ranges = [cube.volume(original).range() for original in template]
    return [
        low + (high - low) * stretched(cube, x)
        for x, (low, high) in zip(warped, ranges, strict=True)
    ]
