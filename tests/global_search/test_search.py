import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import HalfspaceIntersection
from scipy.spatial.transform import Rotation

import claire_py
from claire_py.geometry import Grid, move_points
from claire_py.global_search.atoms import Atoms, matching_pursuit
from claire_py.global_search.cutting_planes import minimise
from claire_py.global_search.objective import Distance, quaternion, scaled_rotation
from claire_py.global_search.polytope import Polytope
from tests.support import apart, centred, folded_contrast, phantom, rigid

RANDOM = np.random.default_rng(0)
MODEL = Atoms(
    RANDOM.uniform(0.5, 1, 5),
    RANDOM.normal(0, 0.5, (5, 3)),
    np.eye(3) * RANDOM.uniform(1.2, 3, (5, 3, 1)),
)
POINTS = np.array(list(itertools.product(np.linspace(-1.6, 1.6, 9), repeat=3)))
TRUE = np.array([0.7, 0.4, -0.55, -0.2])
QUERY = MODEL(POINTS @ scaled_rotation(TRUE).T)
DISTANCE = Distance(MODEL, POINTS, QUERY, translate=True)
etas = st.tuples(
    *[st.floats(a, b) for a, b in zip(DISTANCE.lower, DISTANCE.upper, strict=True)]
).map(np.array)


@given(etas)
def test_g_less_h_is_the_distance(eta):
    expected = np.abs(MODEL(move_points(DISTANCE.matrix(eta), POINTS)) - QUERY).sum()
    assert DISTANCE.g(eta)[0] - DISTANCE.h(eta) == pytest.approx(expected, rel=1e-4)


@given(etas, etas, st.floats(0, 1))
def test_g_and_h_are_convex_and_g_lies_above_its_tangents(a, b, t):
    for part in (lambda eta: DISTANCE.g(eta)[0], DISTANCE.h):
        assert part(t * a + (1 - t) * b) <= t * part(a) + (1 - t) * part(b) + 1e-3
    value, slope = DISTANCE.g(a)
    assert value + slope @ (b - a) <= DISTANCE.g(b)[0] + 1e-3


def test_the_subgradient_matches_differences():
    eta = np.r_[0.5, -0.3, 0.6, 0.4, 0.1, 0, -0.1]
    differences = [
        (DISTANCE.f(eta + e)[0] - DISTANCE.f(eta - e)[0]) / 2e-3 for e in 1e-3 * np.eye(7)
    ]
    np.testing.assert_allclose(
        DISTANCE.f(eta)[1], differences, atol=0.02 * np.abs(differences).max()
    )


def test_atoms_move_in_closed_form_and_quaternions_invert():
    move = rigid(scale=1.3, shift=(0.2, 0, 0.1))
    np.testing.assert_allclose(MODEL.moved(move)(move_points(move, POINTS)), MODEL(POINTS))
    np.testing.assert_allclose(quaternion(scaled_rotation(TRUE)), TRUE)


def test_matching_pursuit_explains_the_image():
    image, grid = QUERY.reshape(9, 9, 9), Grid((9, 9, 9), centred((9, 9, 9), 0.4))
    assert np.linalg.norm(matching_pursuit(image, grid, 30)(POINTS) - QUERY) < 0.2 * np.linalg.norm(
        QUERY
    )


def test_the_vertex_update_matches_qhull():
    polytope, normals = (
        Polytope(-np.ones(4), np.ones(4)),
        np.random.default_rng(1).normal(size=(12, 4)),
    )
    for normal in normals:
        polytope.cut(normal, 1.0)
    planes = np.r_[normals, np.eye(4), -np.eye(4)]
    expected = HalfspaceIntersection(np.c_[planes, -np.ones(20)], np.zeros(4)).intersections
    assert sorted(polytope.vertices.round(7).tolist()) == sorted(expected.round(7).tolist())


def test_cutting_planes_certify_an_exact_match_only():
    exact = minimise(Distance(MODEL, POINTS, QUERY, translate=False), 100)
    assert exact.certified and exact.eta == pytest.approx(TRUE, abs=1e-3)
    distance = Distance(MODEL, POINTS, QUERY**2, translate=False)
    found = minimise(distance, 10)
    dense = min(
        distance.f(eta)[0] for eta in RANDOM.uniform(distance.lower, distance.upper, (2000, 4))
    )
    assert found.lower_bound <= found.value <= dense and not found.certified


@pytest.mark.parametrize("seed, contrast", [(0, None), (1, folded_contrast), (2, None)])
def test_register_recovers_any_pose(seed, contrast):
    move = rigid(
        Rotation.random(random_state=seed).as_rotvec(), (30, -20, 40), scale=(0.75, 1.0, 1.35)[seed]
    )
    moving = phantom(contrast=contrast)
    moving = type(moving)(moving.dataobj, move @ moving.affine)
    result = claire_py.register(
        phantom((36, 40, 32), centred((36, 40, 32), 1.8)), moving, stages="global"
    )
    assert apart(result.affine, move) < 0.5
    assert result.report["stages"][0]["route"] != "headers"


def test_a_plane_turned_upside_down():
    move = rigid((0, 0, 2.8), (4, -3, 0))
    images = (phantom((80, 84), centred((80, 84), 1.0), m) for m in (move, None))
    assert apart(claire_py.register(*images, stages="global,rigid").affine, move, planar=True) < 0.1
