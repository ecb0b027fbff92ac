from dataclasses import replace

import numpy as np
import pytest

from claire_py.diffeo import synthetic
from claire_py.diffeo.continuation import Continuation
from claire_py.diffeo.folds import det_range, hold_bound, maps_of
from claire_py.diffeo.krylov import chebyshev, conjugate_gradients, extreme_eigenvalues
from claire_py.diffeo.recipe import Level, Recipe, Search
from claire_py.diffeo.settings import Settings
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import ALONE
from claire_py.spectral.regularisation import Regulariser
from claire_py.transport.mapping import Mapping, jacobian
from tests.support import smooth_noise

SPACE = synthetic.cube((24, 24, 24), ALONE)
LEVEL = Level(1e-3, tolerance=5e-3)


def solved(
    levels=(LEVEL,), model="h1-div", number=synthetic.PAPER, recipe=None, space=SPACE, **settings
):
    recipe = Recipe(
        "ssd", levels, Regulariser(model, 1), settings=Settings(**settings), **recipe or {}
    )
    solver = Continuation(synthetic.scene(space, number), recipe)
    return solver.run(), solver.state.history


@pytest.fixture(scope="module")
def reference():
    return solved()[1][0]


@pytest.mark.parametrize("optimizer", ["builtin", "tao"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "newton"},
        {"method": "lbfgs"},
        {"preconditioner": "spectral"},
        {"preconditioner": "two-level"},
        {"preconditioner": "two-level", "coarse_solver": "chebyshev", "coarse_steps": 10},
    ],
    ids=str,
)
def test_all_solvers_reach_one_objective(reference, optimizer, settings):
    level = solved(optimizer=optimizer, **settings)[1][0]
    assert level["objective"][-1] == pytest.approx(reference["objective"][-1], rel=0.01)
    assert level["relative_mismatch"] < 0.02


@pytest.mark.parametrize("krylov", ["cg", "gmres"])
def test_petscs_own_krylov_solvers_reach_it_too(reference, krylov):
    level = solved(optimizer="tao", petsc_options=f"-tao_nls_ksp_type {krylov}")[1][0]
    assert level["objective"][-1] == pytest.approx(reference["objective"][-1], rel=0.01)


def test_descent_is_slower_than_newton(reference):
    level = solved((replace(LEVEL, steps=reference["steps"]),), method="descent")[1][0]
    assert reference["objective"][-1] < level["objective"][-1] < level["objective"][0] / 2


def test_two_levels_save_fine_products():
    spectral, two_level = (
        solved((Level(1e-4, tolerance=1e-3),), preconditioner=name)[1][0]["products"]
        for name in ("spectral", "two-level")
    )
    assert 3 * two_level <= spectral


def test_petsc_options_pass_through():
    level = solved(optimizer="tao", petsc_options="-tao_nls_ksp_max_it 1")[1][0]
    assert max(map(len, level["krylov_residuals"])) == 1


def test_incompressible_flow_keeps_volumes():
    space = synthetic.cube((64, 64, 64), ALONE)
    velocities, history = solved(
        (Level(1e-2),), "incompressible", synthetic.SOLENOIDAL, space=space
    )
    fine = space.grid
    assert history[0]["relative_mismatch"] < 0.1
    det = jacobian(Mapping(ALONE, fine, np.eye(4), maps_of(velocities, True)).warp(fine)).block
    assert np.abs(det[1:-1, 1:-1, 1:-1] - 1).max() < 0.02  # The faces' differences are one-sided.


def test_the_search_finds_the_least_beta_within_the_bound():
    history = solved(
        (Level(1.0, search="down"),),
        recipe={"det_bound": 0.6, "search": Search(resolution=1.3)},
        least_steps=1,
    )[1]
    good, bad = (
        [level["beta"] for level in history if level["accepted"] is holds]
        for holds in (True, False)
    )
    assert max(bad) < min(good) <= 1.3 * max(bad)


def test_a_folding_velocity_is_repaired():
    rough = Volume(SPACE.grid, ALONE, 3 * smooth_noise((3, 24, 24, 24), (0, 1, 1, 1)).astype("f4"))
    assert det_range(maps_of([rough], False), SPACE.grid, SPACE.grid)[0] < 0
    low, high = det_range(hold_bound([rough], SPACE.grid, False, 0.25)[0], SPACE.grid, SPACE.grid)
    assert 0.25 <= low < 0.9 and high <= 4


def test_krylov_methods_on_a_known_spectrum():
    diagonal, ones = np.linspace(1, 9, 200), np.ones(200)

    def operator(x, out):
        return np.multiply(diagonal, x, out=out)

    def identity(x, out):
        return np.positive(x, out=out)

    assert extreme_eigenvalues(SPACE, operator, identity, ones) == pytest.approx((1, 9), rel=0.1)
    np.testing.assert_allclose(
        conjugate_gradients(SPACE, operator, identity, ones.copy(), 1e-9, 99), 1 / diagonal, 1e-6
    )
    np.testing.assert_allclose(
        chebyshev(operator, identity, ones.copy(), (1, 9), 20), 1 / diagonal, 1e-5
    )
    diagonal -= 20
    assert conjugate_gradients(SPACE, operator, identity, ones.copy(), 1e-9, 99) @ ones > 0
