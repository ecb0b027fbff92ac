"""The parts of groupwise registration, each against a closed form or a known map."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, ndimage

from claire_py.geometry import Grid, move_points
from claire_py.groupwise import separation, spectrum
from claire_py.groupwise.fitting import fitted
from claire_py.groupwise.lattice import ControlLattice, nearest_rigid
from claire_py.groupwise.octaves import octaves_of
from claire_py.groupwise.turns import FLAT, MIRROR, Silhouette, likely_poses, turn
from claire_py.kernels.cells import cell_sums
from claire_py.maps.mapping import Mapping
from claire_py.runtime.world import ALONE
from claire_py.workflows.stack.order import in_order
from claire_py.workflows.stack.posing import face_down, mirror_odds
from tests.series import specimen
from tests.support import rigid, smooth_noise

PLANE = Grid((1, 70, 90), FLAT)


@given(shape=st.tuples(st.sampled_from([1, 5, 6]), st.integers(3, 9), st.integers(3, 40)))
def test_cells_hold_the_sums_of_products(shape):
    predicted, image, weight = np.random.default_rng(0).random((3, *shape), np.float32)
    inner = tuple(slice(1, -1) if n > 1 else slice(None) for n in shape)
    own, other = (
        [np.gradient(one, axis=a) if n > 1 else 0 * one for a, n in enumerate(shape)]
        for one in (predicted, image)
    )
    terms = [np.ones(shape), predicted, *own, image]
    products = [terms[a] * terms[b] for a in range(6) for b in range(a + 1)]
    expected, cell = np.zeros((22, *shape)), (min(2, shape[0]), 3, 4)
    expected[(..., *inner)] = (weight * [*products, np.sum(np.multiply(own, other), 0)])[
        (..., *inner)
    ]
    for axis, side in enumerate(cell):
        expected = np.add.reduceat(expected, range(0, shape[axis], side), axis + 1)
    assert np.allclose(cell_sums(predicted, image, weight, cell), expected, atol=1e-4)


def test_a_linear_velocity_has_three_modes_and_flows_as_its_exponential():
    lattice, rate = ControlLattice(PLANE), np.zeros((4, 4))
    rate[:2] = (0.02, -0.05, 0, 1), (0.04, -0.03, 0, -2)
    modes = lattice.to_modes(lattice.from_world(move_points(rate, lattice.points)))
    assert (np.abs(modes) > 1e-3).sum() == 2 * 3
    inner = PLANE.window((0, 8, 8), (1, 54, 74)).contains((lattice.points - (8, 8, 0)).T[::-1])
    expected = move_points(linalg.expm(rate), lattice.points)[inner]
    stored = Mapping(ALONE, PLANE, np.eye(4), (lattice.deformation(modes),))
    assert np.allclose(lattice.moved(modes)[inner], expected, atol=0.01)
    assert np.allclose(stored.move(lattice.points[inner]), expected, atol=0.01)


@given(seed=st.integers(0, 99))
def test_maps_are_chained_and_undone(seed):
    lattice, random = ControlLattice(PLANE), np.random.default_rng(seed)
    first, second = (
        Mapping(ALONE, PLANE, turn(random.normal(0, 0.1), random.normal(0, 2, 2))).after(
            lattice.deformation(
                np.sqrt(spectrum.broad(lattice) / 9) * random.normal(size=lattice.shape)
            )
        )
        for _ in range(2)
    )
    points = random.uniform((25, 25, 0), (60, 45, 0), (20, 3))
    assert np.allclose(
        second.following(first).move(points), second.move(first.move(points)), atol=0.02
    )
    assert np.allclose(first.inverse(PLANE).move(first.move(points)), points, atol=0.05)


@given(angles=st.tuples(*[st.floats(-3, 3)] * 3))
def test_the_nearest_rigid_map_ignores_growth(angles):
    points, move = np.random.default_rng(0).normal(size=(30, 3)), rigid(angles)
    points -= points.mean(0)
    found = nearest_rigid(
        points, move_points(move, 1.3 * points), np.ones(30), Grid((2, 2, 2), np.eye(4))
    )
    assert np.allclose(found, move)


@pytest.mark.parametrize("shape", [(1, 70, 90), (24, 40, 36)])
@pytest.mark.parametrize("stain", [lambda v: v, lambda v: 1 - v**2], ids=["alike", "inverted"])
def test_a_wave_is_found_in_any_stain_and_past_a_hole(shape, stain):
    grid, nodes = Grid(shape, FLAT), np.indices(shape, float)
    image, steps = 0.5 + 0.3 * np.tanh(smooth_noise(shape, 2)), np.zeros_like(nodes)
    steps[1:] = 1.5 * np.sin(nodes[:0:-1] / 15)
    predicted = ndimage.map_coordinates(image, nodes + steps, mode="nearest").astype("f4")
    image[..., 20:28, 20:28], lattice = 0, ControlLattice(grid)
    both = octaves_of(grid, predicted), octaves_of(grid, stain(image).astype("f4"))
    fit = fitted(*both, lattice, spectrum.broad(lattice), np.eye(4))
    found = Mapping(ALONE, grid, np.eye(4), (lattice.deformation(fit.modes),)).warp(grid).local
    assert np.linalg.norm(found[::-1] - steps, axis=0)[..., 5:-5, 5:-5].mean() < 0.15


def test_dust_in_the_prediction_does_not_set_the_gain():
    x, y = np.indices((90, 70)) - np.reshape((35, 35), (2, 1, 1))
    image = specimen(1.0 * x, 1.0 * y, 0).T[None].astype("f4").copy()
    dusty, lattice = image.copy(), ControlLattice(PLANE)
    dusty[0, 5:10, 78:84] = 2
    both = octaves_of(PLANE, dusty, count=1), octaves_of(PLANE, image, count=1)
    fit = fitted(*both, lattice, spectrum.broad(lattice), turn(0, (0.6, 0)))
    assert np.abs(move_points(fit.rigid(lattice), np.array([35, 35, 0])) - (35, 35, 0)).max() < 0.05


def test_the_prior_allows_what_moves_and_nothing_else():
    lattice, random = ControlLattice(PLANE), np.random.default_rng(0)
    noise = np.ones((40, 2, 1, 1, 1))
    seen = random.normal(size=(40, *lattice.shape))
    assert spectrum.learnt(0 * seen, seen, noise, lattice).max() < 1e-6
    (modes := np.zeros_like(seen))[:, 1, 0, 3, 0] = random.normal(0, 10, 40)
    found = spectrum.learnt(modes, seen + modes, noise, lattice)
    assert found[1, 0, 3, 0] == pytest.approx(100, rel=0.5) and found[0].max() < 1e-6
    spare, none = spectrum.broad(lattice), np.full(lattice.shape, spectrum.LEAST)
    assert spectrum.for_one(none, spare, seen[0], noise[0]).max() < 1e-6
    assert spectrum.for_one(none, spare, seen[0] + 30 * (lattice.waves < 1), noise[0]).max() > 100


@given(angle=st.floats(-3.1, 3.1), mirrored=st.booleans())
def test_any_turn_and_either_side_is_proposed(angle, mirrored):
    grid = Grid((1, 80, 80), turn(0, (-40, -40)) @ FLAT)
    move = turn(angle, (4, -3)) @ (MIRROR if mirrored else np.eye(4))
    points = move_points(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))
    shapes = (
        Silhouette(octaves_of(grid, specimen(at[..., 0], at[..., 1], 0).astype("f4")))
        for at in (points, move_points(np.linalg.inv(move), points))
    )
    rim = np.array([(15, 0, 0), (0, 15, 0), (-15, 0, 0)])
    misses = [move_points(pose, rim) - move_points(move, rim) for pose in likely_poses(*shapes)]
    assert np.abs(misses).max((1, 2)).min() < 2


def _flows(summed):
    ends = np.c_[range(len(summed) - 1), range(1, len(summed))]
    return separation.Flows(ends, np.diff(summed, axis=0).astype("f4"), np.ones(len(ends)))


def test_distortion_is_parted_from_steady_change():
    places, rings = np.r_[0:20, 23:43], np.zeros((1, 4, 4), int)
    own = np.random.default_rng(0).normal(size=(40, 2, 1, 4, 4))
    growth = (0.5 * places + 0.01 * places**2).reshape(-1, 1, 1, 1, 1) + 0 * own
    assert np.abs(separation.distortions(_flows(growth), places, rings)).max() < 0.01
    assert (separation.distortions(_flows(growth + own), places, rings) - own).std() < 0.4
    few = separation.distortions(_flows(growth[:5]), places[:5], rings)
    assert np.allclose(few, growth[:5] - growth[:5].mean(0), atol=1e-4)


def test_a_gross_error_and_an_unseen_section_follow_the_others():
    places, weights = np.arange(30), np.ones(30)
    truth = np.sin(places / 5).reshape(-1, 1, 1, 1, 1) * np.ones((2, 1, 3, 3))
    measured = truth + np.random.default_rng(0).normal(0, 0.1, truth.shape)
    measured[0], measured[12], weights[12] = 30, 0, 0
    found = separation.steady_part(measured, weights, places, np.zeros((1, 3, 3), int))
    assert np.abs(found - truth).max() < 0.4


@given(down=st.sets(st.integers(0, 19), max_size=6))
def test_sides_follow_from_the_links(down):
    ends = [(i, j) for i in range(20) for j in range(i + 1, min(20, i + 3))]
    leads = np.array([0.3 if (i in down) != (j in down) else -0.3 for i, j in ends])
    odds = mirror_odds(leads, np.full(len(ends), 300), np.full(len(ends), 0.8))
    assert face_down(20, dict(zip(ends, odds, strict=True))) == [i in down for i in range(20)]


def test_a_symmetric_body_has_no_sides():
    leads = np.random.default_rng(0).normal(0, 0.02, 100)
    assert not mirror_odds(leads, np.full(100, 300), np.full(100, 0.8)).any()


@pytest.mark.parametrize(
    "given_, ordered, planes",
    [
        ("s1 s10 s2 s3 s4 s5 s6 s7", "s1 s2 s3 s4 s5 s6 s7 s10", [0, 1, 2, 3, 4, 5, 6, 9]),
        ("m7_050 m7_010 m7_020 m7_030", "m7_010 m7_020 m7_030 m7_050", [0, 1, 2, 4]),
        ("02_Ki67 01_He 03_CD31", "01_He 02_Ki67 03_CD31", [0, 1, 2]),
        ("He CD31 Ki67", "He CD31 Ki67", [0, 1, 2]),
        ("slide2_1 slide1_2 slide1_1", "slide1_1 slide1_2 slide2_1", [0, 1, 2]),
        ("t1001 t1002 t5000", "t1001 t1002 t5000", [0, 1, 2]),
    ],
)
def test_names_give_the_order_and_the_gaps(given_, ordered, planes):
    order, found = in_order(names := given_.split())
    assert [names[i] for i in order] == ordered.split() and found == planes
