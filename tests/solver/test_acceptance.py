import pytest

from claire_py.solver.acceptance import (
    Decision,
    converged,
    decide,
    final_level,
    is_best,
    next_beta,
)
from claire_py.solver.schedule import BetaSearch


@pytest.mark.parametrize(
    "upheld, coarser, retry, decision",
    [
        (True, False, None, "ACCEPT"),
        (True, True, None, "ACCEPT"),
        (False, False, None, "REVERT"),  # It started from rest already.
        (False, True, None, "RETRY"),
        (True, True, (0.5, 0.6), "ACCEPT"),
        (True, True, (0.7, 0.6), "REVERT"),
        (False, True, (0.5, 0.6), "REVERT"),  # There is only one retry.
    ],
)
def test_what_becomes_of_a_level(upheld, coarser, retry, decision):
    assert decide(upheld, coarser, retry) is Decision[decision]


@pytest.mark.parametrize(
    "residual, earlier, best",
    [
        (0.99, [], True),
        (1.005, [], False),  # No deformation at all does better.
        (1.01, [1.2], False),
        (0.8, [0.9, 0.85], True),
        (0.87, [0.85, 0.9], False),
        (0.855, [0.85], True),
        (0.975, [0.97], False),  # So small a gain may be noise, which more detail would follow.
    ],
)
def test_which_level_is_best(residual, earlier, best):
    assert is_best(residual, earlier) is best


@pytest.mark.parametrize(
    "good, bad, beta",
    [
        (0.1, None, 0.01),
        (3e-4, None, 1e-4),
        (0.1 / 10 / 10 / 10, None, None),
        (None, 0.1, 1.0),
        (None, 1e3, None),
        (0.01, 1e-4, 1e-3),
        (0.014, 0.01, None),
    ],
)
def test_the_next_beta_of_a_search(good, bad, beta):
    assert next_beta(good, bad, BetaSearch()) == pytest.approx(beta)


UNDONE, BROKE, HELD = {"undone": True}, {"accepted": False}, {"accepted": True}
KEPT, WORSE = {"residual": 0.8, "kept": True}, {"residual": 1.1, "kept": False}


@pytest.mark.parametrize(
    "levels, searched, number",
    [
        ([{}, {}], False, 1),
        ([{}, UNDONE, UNDONE], False, 0),
        ([UNDONE, UNDONE], False, None),
        ([HELD, HELD, BROKE], True, 1),
        ([HELD, BROKE], False, 1),  # Its folds are repaired.
        ([BROKE, BROKE], True, 1),
        ([KEPT, KEPT, WORSE, UNDONE], False, 1),
        ([WORSE, WORSE], False, None),
    ],
)
def test_which_level_the_result_is_from(levels, searched, number):
    final = final_level([one | {"steps": i} for i, one in enumerate(levels)], searched)
    assert (final and final["steps"]) == number


@pytest.mark.parametrize(
    "stopped_by, gradient, done",
    [
        ("gradient", 0.01, True),
        ("objective", 0.9, True),
        ("line search", 0.2, True),
        ("line search", 0.9, False),
        ("steps", 0.01, False),
    ],
)
def test_what_counts_as_converged(stopped_by, gradient, done):
    assert converged(stopped_by, gradient) is done
