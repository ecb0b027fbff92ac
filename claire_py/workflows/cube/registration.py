"""Registers two images on the cube. Each has a leading axis of components."""

from collections.abc import Callable, Sequence

import numpy as np

from claire_py.diffeo import synthetic
from claire_py.diffeo.checks import derivative_errors
from claire_py.diffeo.continuation import Continuation
from claire_py.diffeo.history import Solved
from claire_py.diffeo.recipe import Recipe
from claire_py.diffeo.scene import Scene
from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.runtime import memory
from claire_py.runtime.run import Run
from claire_py.solving.solve import Solution, solve
from claire_py.transport.flow import Flow, Scheme
from claire_py.workflows.cube.carrier import Carrier
from claire_py.workflows.cube.cube import Cube
from claire_py.workflows.cube.images import stretched

Images = tuple[Array, Array]
"""The reference and the template."""


def synthetic_images(cube: Cube, number: int | None, scheme: Scheme, components: int) -> Images:
    """number: of the velocity; None for the one without divergence."""
    scene = synthetic.scene(cube.space, synthetic.SOLENOIDAL if number is None else number, scheme)
    fixed, moving = (
        np.array([x, 1 - x] if components == 2 else [x] * components)
        for x in (scene.fixed.block[0], scene.moving.block[0])
    )
    return fixed, moving


def read_images(cube: Cube, reference: Sequence[str], template: Sequence[str]) -> Images:
    fixed, moving = (
        np.array([cube.read(path) for path in paths]) for paths in (reference, template)
    )
    for path, image in zip([*reference, *template], [*fixed, *moving], strict=True):
        if not np.ptp(cube.volume(image).range()):
            raise InputError(
                f"{path} is constant, so there is nothing to align; check that it is the right file"
            )
    return fixed, moving


def scene_of(
    cube: Cube, images: Images, rescale: bool, mask_path: str | None, weights: tuple[float, ...]
) -> Scene:
    def rescaled(image: Array) -> Array:
        low, high = cube.volume(image).range()
        return (image - low) / (high if high > 0 else high - low) if rescale else image

    mask = cube.volume(cube.read(mask_path)) if mask_path else None
    if mask is not None and not mask.range()[1] > 0:
        raise InputError(
            f"the mask {mask_path} is empty; give one that is positive over the anatomy"
        )
    fixed, moving = (cube.volume(np.array([rescaled(part) for part in image])) for image in images)
    return Scene(cube.space, cube.space.grid, fixed, moving, mask, None, True, weights)


class Registration:
    """The solver of `register`, on a scene and a recipe that the caller has made."""

    def __init__(self, cube: Cube, scene: Scene, recipe: Recipe, start: Array | None) -> None:
        settings = recipe.settings
        features = settings.optimizer, settings.preconditioner, settings.method
        per_voxel = memory.solver_bytes("other", "single", *features)
        memory.require(cube.world, cube.space.grid.size, per_voxel, "the solve")
        self._cube, self._solver, self.scene = cube, Continuation(scene, recipe), scene
        if start is not None:
            self._solver.start_from(cube.volume(start))

    def solve(self, run: Run, stepped: Callable[[Solved], None]) -> Solution:
        return solve(self._solver, run, stepped)

    def carrier(self) -> Carrier:
        """Return the velocity so far, on the finest grid."""
        solver, space = self._solver, self._cube.space
        point = space.adopt(solver.point, solver.space)
        return Carrier(self._cube, Flow(space, point, solver.recipe.scheme), space.velocity(point))

    def derivative_errors(self) -> dict[str, float]:
        solver = self._solver
        problem = self.scene.problem(
            solver.recipe, solver.state.queue[0], solver.space, solver.point
        )
        return derivative_errors(problem, solver.point)


def residual(scene: Scene, image: Array, inverted: bool) -> Array:
    difference = np.abs(scene.fixed.block - image)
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
