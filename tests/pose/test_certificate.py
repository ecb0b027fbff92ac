import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import claire_py
from claire_py.geometry import Grid, move_points
from claire_py.pose.certificate.atoms import Atoms, matching_pursuit
from claire_py.pose.certificate.branching import descend, minimise, rising_bounds
from claire_py.pose.certificate.objective import (
    PLANAR,
    TURNING,
    AtomDistance,
    quaternion,
    scaled_rotation,
)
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
DISTANCE = AtomDistance(MODEL, POINTS, QUERY)
etas = st.tuples(
    *[st.floats(a, b) for a, b in zip(DISTANCE.lower, DISTANCE.upper, strict=True)]
).map(np.array)


@given(etas)
def test_the_distance_is_the_sum_of_differences(eta):
    linear, shift = scaled_rotation(eta), DISTANCE.radius * eta[4:]
    expected = np.abs(MODEL(POINTS @ linear.T + shift) - QUERY).sum()
    assert DISTANCE.f(eta)[0] == pytest.approx(expected, rel=1e-4)


@given(etas, st.sampled_from([0.003, 0.02, 0.1, 0.5]), st.integers(0, 99))
def test_no_pose_in_a_cell_lies_below_its_bound(eta, size, seed):
    random = np.random.default_rng(seed)
    halves = size * random.uniform(0.2, 1, 7)
    (bound,), (centre,), _ = DISTANCE.bounds(eta[None], halves[None])
    downhill = -np.sign(DISTANCE.f(eta)[1])
    corners = np.r_[[downhill], random.choice([-1, 1], (20, 7)), random.uniform(-1, 1, (20, 7))]
    assert centre == pytest.approx(DISTANCE.f(eta)[0], rel=1e-4)
    assert bound <= min(DISTANCE.f(eta + halves * c)[0] for c in corners) + 1e-3


@given(etas, st.sampled_from([0.003, 0.02, 0.1, 0.5]), st.integers(0, 99))
def test_the_curvatures_make_the_distance_convex_in_a_cell(eta, size, seed):
    """So no tangent plane of f + h cuts into it."""
    random = np.random.default_rng(seed)
    halves = size * random.uniform(0.2, 1, 7)
    (curvatures,) = DISTANCE.bounds(eta[None], halves[None]).curvatures
    steps = halves * random.uniform(-1, 1, (30, 7))
    values, slopes = DISTANCE.at(eta + steps)
    heights, slopes = values + steps**2 @ curvatures / 2, slopes + curvatures * steps
    planes = heights[:, None] + np.einsum("ak,abk->ab", slopes, steps - steps[:, None])
    assert (planes <= heights + 1e-3).all()


def test_the_bound_tightens_with_the_square_of_the_cell():
    eta = np.r_[0.5, -0.3, 0.6, 0.4, 0.1, 0, -0.1]
    (value, slope), sizes = DISTANCE.f(eta), np.array([0.008, 0.004, 0.002])
    bounds = DISTANCE.bounds(np.tile(eta, (3, 1)), np.outer(sizes, np.ones(7)))[0]
    slack = value - np.abs(slope).sum() * sizes - bounds
    assert (slack[1:] < 0.45 * slack[:-1]).all() and bounds[-1] > 0.9 * value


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


def test_an_exact_match_is_found_and_certified():
    exact = minimise(AtomDistance(MODEL, POINTS, QUERY, TURNING), 100_000)
    assert exact.certified and exact.eta == pytest.approx(TRUE, abs=1e-3)


def test_the_gap_closes_on_an_inexact_match_unless_cells_run_out():
    distance = AtomDistance(MODEL, POINTS, QUERY**2, TURNING)
    found, hurried = minimise(distance, 1_000_000), minimise(distance, 100)
    poses = RANDOM.uniform(distance.lower, distance.upper, (2000, 4))
    dense = min(distance.f(distance.within_range(eta))[0] for eta in poses)
    assert found.certified and 0.95 * found.value <= found.lower_bound <= dense
    assert not hurried.certified and hurried.lower_bound < 0.95 * found.value


def test_cutting_planes_rise_to_a_minimum_that_descent_misses():
    points = POINTS[POINTS[:, 0] == 0]
    true = np.array([0.2, 1.0, 0.1, -0.05])
    move = AtomDistance(MODEL, points, MODEL(points), PLANAR).matrix(true)
    distance = AtomDistance(MODEL, points, MODEL(move_points(move, points)) ** 1.3, PLANAR)
    rounds = list(rising_bounds(distance, 1_000_000, cutting=True))
    found, by_cells = rounds[-1], minimise(distance, 1_000_000)
    assert descend(distance, np.array([1.0, 0, 0, 0]))[0] > 1.5 * found.value
    assert rounds[0].lower_bound < 0.5 * found.value
    assert (np.diff([one.lower_bound for one in rounds]) >= 0).all()
    assert found.certified and found.cuts and found.cells < by_cells.cells
    assert 0.95 * found.value <= found.lower_bound <= by_cells.value


def test_certify_closes_the_gap_on_a_plane():
    move = rigid((0, 0, 2.0), (3, -2, 0))
    images = (phantom((40, 42), centred((40, 42), 2.0), m) for m in (move, None))
    result = claire_py.register(*images, stages="global,rigid", certify=True)
    found = result.report["stages"][0]
    assert found["certified"] and found["gap"] <= 0.05 and found["lower_bound"] > 0
    assert found["same_pose"] and apart(result.affine, move, planar=True) < 0.3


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
