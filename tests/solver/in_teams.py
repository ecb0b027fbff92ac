"""Run on many ranks: a level that a few of them solve, against the same on one rank."""

from dataclasses import replace

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.runtime.launch import join
from claire_py.runtime.world import ALONE
from claire_py.solver import newton, synthetic
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.schedule import Level, Refinement, Schedule
from claire_py.solver.stopping import Monitor, Settings
from claire_py.solver.teams import Team

LEVEL = Level(0.01, sigma=0.0)
SCHEDULE = Schedule(
    "lncc", (LEVEL,), Regulariser("yielding", 1), symmetric=True, refinement=Refinement(True, True)
)


def optimiser(problem, x, report):
    def stepped(monitor, x):
        report({"steps": monitor.step, "ranks": problem.space.world.size}, x)

    monitor = Monitor(problem, Settings(steps=2, krylov_steps=3, tolerance=0), None, 0, stepped)
    x = newton.minimise(monitor, x)
    return {"objective": monitor.objectives}, x


def solved(world, shape, size):
    images, heard = (
        synthetic.images(space := synthetic.cube(shape, world), synthetic.SOLENOIDAL),
        [],
    )
    (term,), earlier = images.terms, Volume(space.grid, world, synthetic.velocity(space) / 4)
    masked = replace(term, fixed_mask=term.moving.holding(term.moving.local[0]))
    problem = replace(images, terms=(masked,)).problem(SCHEDULE, LEVEL, space, None, [earlier])

    def report(record, x):
        heard.append((record, space.norm(x)))

    solve = Team(space, size).solve if size else lambda work, *rest: work(*rest)
    last, x = solve(optimiser, problem, space.zeros(), report)
    return heard, last["objective"], Volume(space.grid, world, space.velocity(x)).whole()


world = join()
for shape in ((12, 10, 14), (1, 24, 20)):
    steps, objective, velocity = solved(ALONE, shape, 0)
    assert np.abs(velocity).max() > 0.1
    for size in (1, 2, 4):
        heard, reached, found = solved(world, shape, size)
        assert [record for record, _ in heard] == [{"steps": n, "ranks": size} for n in range(3)]
        np.testing.assert_allclose([x for _, x in heard], [x for _, x in steps], rtol=1e-3)
        np.testing.assert_allclose(reached, objective, rtol=1e-4)
        np.testing.assert_allclose(found, velocity, atol=1e-3)
