"""The problems of a default run on two real brains, against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from claire_py.images.prepared import PreparedImage
from claire_py.io.reading import open_image
from claire_py.maps.mapping import Mapping
from claire_py.options import Options
from claire_py.pipeline.schedules import SCHEME, schedule_for
from claire_py.pipeline.selection import FREE
from claire_py.pipeline.solver_input import solver_images, solver_space
from claire_py.runtime.world import ALONE
from claire_py.solver.continuation import Continuation
from claire_py.solver.distances import RobustLncc
from tests.support import ROOT

STEP = 1e-4  # Voxels.


@pytest.fixture(scope="module")
def solver():
    """Stopped after one step on the second velocity, on voxels of 4 mm."""
    fixed, moving = (
        PreparedImage.of(name, open_image(path, ALONE).grey(ALONE), None)
        for name in ("icbm152", "colin27")
        for path in [ROOT / f"claire_py/demo_data/{name}.nii.gz"]
    )
    options = Options(shrink=2, precision="double")
    space, first = solver_space(fixed, moving, np.eye(4), options)
    schedule = schedule_for(options, FREE, space)
    levels = (*schedule.levels[:-1], replace(schedule.levels[-1], steps=1))
    images = solver_images(
        fixed, moving, Mapping(ALONE, fixed.grid, np.eye(4)), "lncc", space, first
    )
    continuation = Continuation(images, replace(schedule, levels=levels))
    return images, continuation, continuation.run()


class Linearised:
    """A level's problem half of the way to its solution, and a direction in which it would step.

    sigma: smooths the images in place of the preset's.
    """

    def __init__(self, solver, later, sigma=None):
        images, continuation, (first, second) = solver
        schedule, level = continuation.schedule, continuation.schedule.levels[-1 if later else -2]
        level = level if sigma is None else replace(level, sigma=sigma)
        self.space = space = images.space_at(level.shrink)
        self.point = space.from_velocity((second if later else first).local / 2)
        images, earlier = (continuation.images, [first]) if later else (images, [])
        self.problem = problem = images.problem(schedule, level, space, self.point, earlier)
        assert problem.scheme == SCHEME and problem.local_hessian == later
        assert isinstance(problem.channels[0].distance, RobustLncc) == later
        self.value, self.gradient = problem.objective(self.point), problem.gradient(space.zeros())
        self.direction = self.smoothed(self.gradient)
        self.direction /= np.abs(space.velocity(self.direction)).max()

    def smoothed(self, x):
        shift = self.problem.mean_data_term()
        return self.problem.spectral_part.invert(self.space, x, self.space.zeros(), shift)

    def product(self, direction):
        return self.problem.hessian(direction, self.space.zeros())

    def curvature(self):
        return self.space.dot(self.product(self.direction), self.direction)

    def without_data(self):
        """Leave only the penalty, and return its gradient."""
        self.problem.channels = [self.problem.channels[0]._replace(weight=0.0)]
        self.at(0)
        return self.problem.gradient(self.space.zeros())

    def at(self, step):
        """Return the objective, and both half-warped images."""
        value = self.problem.objective(self.point + step * self.direction)
        return value, np.array(self.problem.ends[0])


# The derivatives are those of the continuous problem. Differences miss a part of the slope of an
# image as sharp as the presets leave it, so there they are only as good as a descent needs.
SHARPNESS = pytest.mark.parametrize("sigma, tolerance", [(1.5, 0.05), (None, 0.35)])
VELOCITY = pytest.mark.parametrize("later", [False, True], ids=["first", "later"])


@VELOCITY
@SHARPNESS
def test_the_gradient_gives_the_slope(solver, later, sigma, tolerance):
    here = Linearised(solver, later, sigma)
    values = []
    for step in (STEP, -STEP):
        here.at(step)
        values.append((here.problem.mismatch, here.problem.penalty))
    of_distance, of_penalty = np.subtract(*values) / (2 * STEP)
    whole, rest = (here.space.dot(x, here.direction) for x in (here.gradient, here.without_data()))
    assert of_distance / (whole - rest) == pytest.approx(1, abs=tolerance)
    assert of_penalty == pytest.approx(rest, rel=1e-3)


@VELOCITY
@SHARPNESS
def test_the_hessians_data_term_is_the_weighted_square_of_the_images_change(
    solver, later, sigma, tolerance
):
    here = Linearised(solver, later, sigma)
    (channel,), whole = here.problem.channels, here.curvature()
    weights = [one.curvature for one in channel.distance.both_derivatives(*here.problem.ends[0])]
    change = (here.at(STEP)[1] - here.at(-STEP)[1]) / (2 * STEP)
    expected = 2 * here.space.cell * (np.array(weights) * change**2).sum()
    here.without_data()
    assert (whole - here.curvature()) / expected == pytest.approx(1, abs=tolerance)


@VELOCITY
def test_the_hessian_is_symmetric_and_a_full_step_along_it_descends(solver, later):
    here = Linearised(solver, later)
    product, dot = here.product(here.direction), here.space.dot
    other = here.smoothed(product)
    assert dot(here.product(other), here.direction) == pytest.approx(dot(product, other), rel=5e-3)
    slope, curvature = dot(here.gradient, here.direction), here.curvature()
    assert here.at(-slope / curvature)[0] < here.value - slope**2 / curvature / 2 < here.value
