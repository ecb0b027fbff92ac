import copy
from dataclasses import replace

import numpy as np
import pytest

from claire_py.runtime.run import Run
from claire_py.runtime.world import ALONE
from claire_py.solver import synthetic
from claire_py.solver.characteristics import Scheme
from claire_py.solver.continuation import Continuation, solve
from claire_py.solver.problem import Problem
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.schedule import Level, Schedule

SPACE = synthetic.cube((24, 24, 24), ALONE)


class Upholding:
    """A validator with its mind made up. finer_error: the residual of any level but the first."""

    def __init__(self, answers, finer_error):
        self.answers, self.shown, self.finer_error = list(answers), [], finer_error

    def uphold(self, velocities):
        self.shown.append(velocities[-1])
        return self.answers.pop(0)

    def residual(self, velocities):
        return 0.5 if velocities[-1].grid.shape == self.shown[0].grid.shape else self.finer_error


TWO_LEVELS = Schedule(
    "ssd", (Level(1e-2, 2, steps=2), Level(1e-3, 1, steps=2)), Regulariser("h1-div", 1)
)


@pytest.mark.parametrize(("retry_upheld", "restarted"), [(False, False), (True, True)])
def test_an_undone_level_gives_way_to_the_last_accepted_one(retry_upheld, restarted):
    validator = Upholding((True, False, retry_upheld, retry_upheld), finer_error=0.6)
    solver, snapshots = Continuation(synthetic.images(SPACE), TWO_LEVELS, validator), []
    found = solve(
        solver, run := Run(ALONE), lambda _: snapshots.append(copy.deepcopy(solver.snapshot()))
    )
    if restarted:
        solver = Continuation(synthetic.images(SPACE), TWO_LEVELS, validator)
        solver.restore(*snapshots[-1])
        found = solve(solver, run, lambda _: None)
    accepted = validator.shown[0].local
    assert np.abs(accepted).max() > 0.1
    assert np.allclose(found.velocities[0].local[:, ::2, ::2, ::2] / 2, accepted, atol=0.01)
    assert found.final is found.levels[0]
    assert [level.get("undone") for level in found.levels] == [None, True, True]
    assert "only the detail of 12" in run.warnings[0]


def test_a_misled_level_is_kept_if_it_does_better_from_rest():
    validator, run = Upholding((True, False, True), finer_error=0.4), Run(ALONE)
    found = solve(Continuation(synthetic.images(SPACE), TWO_LEVELS, validator), run, lambda _: None)
    assert np.array_equal(found.velocities[0].local, validator.shown[2].local)
    assert found.final is found.levels[2] and not run.warnings


def test_an_undone_level_is_told_of():
    heard = []
    solver = Continuation(synthetic.images(SPACE), TWO_LEVELS, Upholding((False, False), 1.0))
    found = solve(solver, run := Run(ALONE, heard.append), lambda _: None)
    assert sum("is undone" in news.text for news in heard) == 2
    assert not found.velocities[0].local.any() and "the map is linear" in run.warnings[0]


@pytest.mark.parametrize("restarted", [False, True])
def test_a_failed_line_search_goes_on_with_twice_the_time_steps(monkeypatch, restarted):
    def uphill_if_coarse(problem, out):
        steps.append(problem.scheme.steps)
        return np.multiply(gradient(problem, out), -1 if steps[-1] == 2 else 1, out=out)

    gradient, steps, snapshots = Problem.gradient, [], []
    monkeypatch.setattr(Problem, "gradient", uphill_if_coarse)
    schedule = replace(TWO_LEVELS, symmetric=True, scheme=Scheme(2))
    solver = Continuation(synthetic.images(SPACE), schedule)
    solver.run(lambda _: snapshots.append(copy.deepcopy(solver.snapshot())))
    if restarted:
        solver = Continuation(synthetic.images(SPACE), schedule)
        solver.restore(*snapshots[2])
        solver.run()
    failed, again, last = solver.state.history
    assert (failed["stopped_by"], again["shape"]) == ("line search", failed["shape"])
    assert steps[0] == 2 and set(steps[1:]) == {4}
    assert last["relative_mismatch"] < 0.2
