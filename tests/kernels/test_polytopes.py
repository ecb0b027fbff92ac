import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import HalfspaceIntersection

from claire_py.kernels.polytopes import Polytopes

FIRST = np.zeros(1, int)


@given(st.integers(1, 4), st.booleans(), st.integers(0, 999))
def test_the_deepest_vertex_is_qhulls(size, degenerate, seed):
    """Planes with whole coefficients repeat, and pass through vertices."""
    random = np.random.default_rng(seed)
    curvatures = random.uniform(0, 3, size)
    polytope = Polytopes(np.ones((1, size)), np.array([20.0]), curvatures[None], 4096)
    sides = np.eye(size + 1)
    planes = np.c_[np.r_[sides, -sides], np.r_[np.ones(size), 20, np.ones(size), 0]]
    for _ in range(15):
        x = random.integers(-1, 2, size) if degenerate else random.uniform(-1, 1, size)
        planes = np.r_[planes, [tangent := np.r_[2 * x, -1, x @ x - 1]]]  # Of t = 1 + |x|².
        polytope.cut(FIRST, tangent[None].astype(float))
    halfspaces = planes * np.r_[np.ones(size + 1), -1]
    vertices = HalfspaceIntersection(halfspaces, np.r_[np.zeros(size), 15]).intersections
    depths = vertices[:, -1] - vertices[:, :-1] ** 2 @ curvatures / 2
    assert polytope.lowest()[1] == pytest.approx(depths.min(), abs=1e-9)


def test_a_full_polytope_stays_as_it_was():
    polytope = Polytopes(np.ones((1, 2)), np.ones(1), np.ones((1, 2)), 8)
    polytope.cut(FIRST, np.array([[1.0, 1, -1, 1.5]]))
    assert polytope.full[0] and polytope.lowest()[1] == -1
