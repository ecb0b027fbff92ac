from dataclasses import replace

import numpy as np
import pytest

from claire_py.errors import InputError
from claire_py.maps.det_bound import maps_of
from claire_py.maps.mapping import Mapping, jacobian
from claire_py.options import Options
from claire_py.pipeline.libraries import choose_optimizer
from claire_py.pipeline.planning import plan_for
from claire_py.pipeline.schedules import ModelChoice
from claire_py.runtime import petsc
from claire_py.runtime.world import ALONE
from claire_py.solver import synthetic
from claire_py.solver.continuation import Continuation
from claire_py.solver.krylov import chebyshev, conjugate_gradients, extreme_eigenvalues
from claire_py.solver.memory import footprint
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.schedule import BetaSearch, Level, Schedule
from claire_py.solver.stopping import Settings

SPACE = synthetic.cube((24, 24, 24), ALONE)
LEVEL = Level(1e-3, tolerance=5e-3)


def solved(
    levels=(LEVEL,), model="h1-div", number=synthetic.PAPER, schedule=None, space=SPACE, **settings
):
    schedule = Schedule(
        "ssd", levels, Regulariser(model, 1), settings=Settings(**settings), **schedule or {}
    )
    solver = Continuation(synthetic.images(space, number), schedule)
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
        {"preconditioner": "two-level", "coarse_hessian": "zero-velocity"},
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
    space = synthetic.cube((48, 48, 48), ALONE)
    spectral, two_level = (
        solved((Level(1e-4, tolerance=1e-3),), space=space, preconditioner=name)[1][0]
        for name in ("spectral", "two-level")
    )
    assert 3 * two_level["products"] <= spectral["products"]
    assert two_level["products"] + two_level["coarse_products"] / 8 < 0.6 * spectral["products"]


def test_auto_takes_two_levels_for_stiff_long_waves_and_near_a_solution(monkeypatch):
    levels = Level(1e-2), Level(1e-3, 2), Level(1e-3), Level(1e-4)
    monkeypatch.setattr("claire_py.solver.schedule._LARGE_GRID", SPACE.grid.size)
    history = solved(levels, preconditioner="auto", coarse_hessian="auto", least_steps=1)[1]
    assert [level["coarse_products"] > 0 for level in history] == [False, False, True, True]
    assert ["zero-velocity" in level["preconditioner"] for level in history[2:]] == [True, False]


def test_tao_is_chosen_only_if_it_is_tuned_and_has_the_indices(monkeypatch):
    assert choose_optimizer(Options(), ALONE) == "builtin"
    monkeypatch.setenv("PETSC_OPTIONS", "-tao_monitor")
    if np.dtype(petsc.library().IntType).itemsize == 8:
        pytest.skip("this PETSc has 64-bit indices")
    assert [choose_optimizer(Options(), ALONE, n**3) for n in (894, 895)] == ["tao", "builtin"]
    space = synthetic.cube((900,) * 3, ALONE)
    with pytest.raises(InputError, match="32-bit indices"):
        plan_for(Options(optimizer="tao"), ModelChoice("ssd", "h1-div"), space)


def test_taos_memory_is_counted_in_petscs_precision(monkeypatch):
    def extra(width):
        monkeypatch.setattr(petsc, "scalar_bytes", lambda: width)
        return footprint(Options(optimizer="tao")).host - footprint(Options()).host

    assert extra(8) >= 2 * extra(4) - 12 > 0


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
    det = jacobian(Mapping(ALONE, fine, np.eye(4), maps_of(velocities, True)).warp(fine)).local
    assert np.abs(det[1:-1, 1:-1, 1:-1] - 1).max() < 0.02  # The faces' differences are one-sided.


def test_the_search_finds_the_least_beta_within_the_bound():
    history = solved(
        (Level(1.0, search="down"),),
        schedule={"det_bound": 0.6, "search": BetaSearch(resolution=1.3)},
        least_steps=1,
    )[1]
    good, bad = (
        [level["beta"] for level in history if level["accepted"] is holds]
        for holds in (True, False)
    )
    assert max(bad) < min(good) <= 1.3 * max(bad)


def test_krylov_methods_on_a_known_spectrum():
    diagonal, ones = np.linspace(1, 9, 200), np.ones(200)

    def operator(x, out):
        return np.multiply(diagonal, x, out=out)

    def identity(x, out):
        return np.positive(x, out=out)

    assert extreme_eigenvalues(SPACE, operator, identity, ones) == pytest.approx((1, 9), rel=0.1)
    np.testing.assert_allclose(
        conjugate_gradients(SPACE, operator, identity, ones.copy(), 1e-9, 99).solution,
        1 / diagonal,
        1e-6,
    )
    np.testing.assert_allclose(
        chebyshev(operator, identity, ones.copy(), (1, 9), 20), 1 / diagonal, 1e-5
    )
    for shift, limit in ((0, 3), (2, 99), (20, 99)):  # Convex, so only at first, and not at all.
        diagonal -= shift
        found = conjugate_gradients(SPACE, operator, identity, ones.copy(), 1e-9, limit)
        assert found.slope == pytest.approx(found.solution @ ones) and found.slope > 0
