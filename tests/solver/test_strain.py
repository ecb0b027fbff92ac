import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from claire_py.fields.space import Space
from claire_py.geometry import Grid
from claire_py.runtime.world import ALONE
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.strain import CharbonnierStrain
from tests.solver.taylor import check_yielding


def penalty(velocity, spacing):
    space = Space(Grid(velocity.shape[1:], np.eye(4)), ALONE, spacing, velocity.dtype)
    return CharbonnierStrain(
        space, Regulariser("yielding", 0.3), space.halo.pad(velocity), None
    ).value


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.tuples(*[st.integers(4, 19)] * 3), st.integers(0, 99))
def test_the_penalty_is_that_of_the_manual(shape, seed):
    random = np.random.default_rng(seed)
    velocity, h = random.normal(0, 0.1, (3, *shape)), random.uniform(0.5, 3, 3)
    u = velocity * h[:, None, None, None]
    slopes = np.array([(np.roll(u, -1, 1 + a) - u) / h[a] for a in range(3)])
    bend = sum((slopes[a] - np.roll(slopes[a], 1, 1 + a)) / h[a] for a in range(3))
    length = 3 * h.prod() ** (1 / 3)
    squares = (slopes**2).sum((0, 1)) + np.trace(slopes) ** 2 + length**2 * (bend**2).sum(0)
    expected = 0.3 / 3 * h.prod() * (np.sqrt(0.02**2 + squares) - 0.02).sum()
    assert penalty(velocity, h) == pytest.approx(expected)


def test_a_large_slip_costs_in_proportion_and_a_small_one_as_its_square():
    slip = np.zeros((3, 8, 16, 8))
    slip[2, :, :8] = 1
    for size, growth in ((1e-4, 4), (10, 2)):
        costs = [penalty(factor * size * slip, np.ones(3)) for factor in (1, 2)]
        assert costs[1] / costs[0] == pytest.approx(growth, rel=0.01)


@pytest.mark.parametrize("shape", [(12, 13, 19), (1, 20, 27)])
@pytest.mark.parametrize("later", [False, True])
def test_its_derivatives(shape, later):
    check_yielding(shape, later)
