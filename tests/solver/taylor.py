"""Derivative checks, for one process and as a script for many."""

import numpy as np
from numpy import cos, sin

from claire_py.fields.volume import Volume
from claire_py.geometry import move_points
from claire_py.runtime.launch import join
from claire_py.solver.characteristics import Scheme
from claire_py.solver.distances import DISTANCES
from claire_py.solver.landmarks import Landmarks
from claire_py.solver.problem import Channel, Problem
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.strain import AccumulatedStrain
from claire_py.solver.synthetic import coordinates, cube

MODELS = ["h1", "h2", "h3", "h1s", "h2s", "h3s", "helmholtz", "h1-div", "elastic", "incompressible"]
FINE = Scheme(8)
"""So exact in time that any error which remains is one of the formulas."""


class Setting:
    def __init__(
        self, metric="ssd", model="h1-div", shape=(24, 25, 27), masked=False, scheme=FINE, **kind
    ):
        self.space = space = cube(shape, join(), "f8")
        x, y, z = np.broadcast_arrays(*coordinates(space))
        moving = 0.5 + (sin(x) + sin(y) * cos(x) + sin(z + y)) / 7
        fixed = 0.5 + (sin(x + 0.3) + sin(y - 0.2) * cos(x) + sin(z + y + 0.4)) / 7
        distance = DISTANCES[metric](space, 0.6 + 0.4 * cos(y) if masked else None)
        channels, regulariser = (
            [Channel(*map(space.halo.pad, (fixed, moving)), distance)],
            Regulariser(model, 1e-3),
        )
        self.problem = Problem(space, channels, regulariser, scheme, **kind)
        self.point, self.direction = (
            regulariser.project(
                space, space.from_velocity(np.array(v) / space.spacing[:, None, None, None])
            )
            for v in (
                [0.2 * sin(z) * cos(y) + 0.1 * sin(x), 0.2 * sin(x) * cos(z), 0.2 * sin(y + z)],
                [1 + cos(x) * cos(y), sin(y) + cos(z) * cos(x), sin(z + x) + 0.5],
            )
        )

    def at(self, step):
        return self.problem.objective(self.point + step * self.direction), self.problem.gradient(
            self.space.zeros()
        )

    def remainder_orders(self):
        """Return the orders of J's Taylor remainders after the gradient, and after the Hessian."""
        value, gradient = self.at(0)
        slope, bend = (self.space.dot(self.direction, v) for v in (gradient, self.product()))
        steps = np.array([0.2, 0.1])
        first = np.array([self.at(step)[0] for step in steps]) - value - steps * slope
        second = first - steps**2 / 2 * bend
        return np.log2(abs(first[0] / first[1])), np.log2(abs(second[0] / second[1]))

    def product(self):
        return self.problem.hessian(self.direction, self.space.zeros())

    def errors(self):
        """Return the relative errors of gradient and Hessian, against central differences."""
        (up, ahead), (down, behind), (_, gradient) = self.at(1e-4), self.at(-1e-4), self.at(0)
        product, norm = self.product(), self.space.norm
        slope = self.space.dot(gradient, self.direction)
        return abs((up - down) / 2e-4 / slope - 1), norm((ahead - behind) / 2e-4 - product) / norm(
            product
        )


def check_model(model):
    assert max(Setting(model=model, full_newton=True).errors()) < 5e-3
    # Gauss-Newton is exact where the images match.
    setting = Setting(model=model)
    setting.at(0)
    channel = setting.problem.channels[0]
    setting.problem.channels = [
        channel._replace(fixed=setting.space.halo.pad(setting.problem.ends[0][0]))
    ]
    assert setting.errors()[1] < 5e-3


def check_yielding(shape=(24, 25, 27), later=True):
    """With blank images the objective is the penalty alone, whose gradient is exact."""
    setting = Setting(model="yielding", shape=shape, symmetric=True)
    space, problem = setting.space, setting.problem
    blank = 0 * problem.channels[0].fixed
    problem.channels = [problem.channels[0]._replace(fixed=blank, moving=blank)]
    setting.direction = setting.direction + 0.5 * setting.point  # Or the slope is 0 in 2D.
    if later:
        velocity = Volume(space.grid, space.world, space.velocity(0.3 * setting.direction))
        problem.accumulated = AccumulatedStrain.of([velocity], space)
    assert setting.errors()[0] < 1e-5
    # The Gauss-Newton model touches the penalty and lies above it.
    value, gradient = setting.at(0)
    slope, bend = (space.dot(setting.direction, v) for v in (gradient, setting.product()))
    for step in (-1, -0.01, 0.1, 2):
        assert slope * step < setting.at(step)[0] - value <= slope * step + bend * step**2 / 2


def check_guides(shape=(24, 25, 27)):
    """With blank images, the springs make the objective quadratic, also along one direction."""
    space, random = cube(shape, join(), "f8"), np.random.default_rng(0)
    points = move_points(space.grid.affine, random.uniform(0, shape, (2, 7, 3)).reshape(-1, 3))
    along = np.array([1.0, -2.0, 0.5 * (shape[0] > 1)]) @ space.grid.affine[:3, 2::-1].T
    setting = Setting(shape=shape, landmarks=Landmarks(points[:7], points[7:], 0.3), along=along)
    problem, blank = setting.problem, 0 * setting.problem.channels[0].fixed
    problem.channels = [problem.channels[0]._replace(fixed=blank, moving=blank)]
    problem.project(setting.direction)
    assert max(setting.errors()) < 1e-6
    velocity = np.moveaxis(space.velocity(setting.product()), 0, -1) @ space.grid.affine[:3, :3].T
    assert np.abs(np.cross(velocity, along)).max() < 1e-9 * np.abs(velocity).max()


if __name__ == "__main__":
    check_yielding()
    check_guides()
    for name in ("h1-div", "elastic", "incompressible"):  # The others differ only in weights.
        check_model(name)
