import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from claire_py.fields.smoothing import extended
from claire_py.geometry import Grid, generators, move_points
from claire_py.images.outline import within_outline
from claire_py.kernels.blocks import cross_correlations
from claire_py.kernels.tallies import district_odds, shifted_sums
from claire_py.pose.features import MatchingImage, describe
from claire_py.pose.hough import HoughSettings
from claire_py.pose.matcher import BlockMatcher, RefinedPose
from claire_py.runtime.world import ALONE
from tests.scenes import PLANE, SOLID, picture, tissue
from tests.support import apart, rigid, smooth_noise, volume_of

sizes = st.tuples(st.integers(1, 4), st.integers(1, 5), st.integers(1, 19))


def matcher_of(*images):
    return BlockMatcher(*(MatchingImage(volume_of(image), None) for image in images), ALONE)


@given(sizes, sizes, st.integers(1, 3))
def test_products_match_scipy(sides, window, channels):
    random = np.random.default_rng(0)
    blocks, origins = random.normal(size=(3, channels, *sides)), random.integers(3, size=(3, 3))
    image = random.normal(size=(channels, *(np.add(sides, window) + 1)))
    for block, origin, found in zip(
        blocks, origins, cross_correlations(blocks, image, origins, window), strict=True
    ):
        expected = signal.correlate(image, block, "valid")[0]
        np.testing.assert_allclose(
            found, expected[tuple(map(slice, origin, origin + window))], atol=1e-3
        )


@given(sizes, sizes, st.integers(1, 6))
def test_districts_have_the_odds_of_their_likeliest_places(sides, districts, count):
    random, steps = np.random.default_rng(0), np.array([1 + (districts[0] > 1), 2, 2])
    window = districts * steps + random.integers(2, size=3) * (steps > 1)
    image = [random.normal(size=(n, *(window + sides - 1))).astype("f4") for n in (2, 1)]
    voters = [random.normal(size=(count, n, *sides)) / (9 * np.prod(sides)) for n in (2, 1)]
    boxes = random.uniform(0.5, 2, (3, *window)).astype("f4")
    boxes[2, ..., 2:40] = 0
    odds, covered = district_odds(tuple(image), tuple(voters), boxes, 1.0, steps, 3.0)

    def pooled(places):
        parts = [n for pair in zip(districts, steps, strict=True) for n in pair]
        return places[tuple(map(slice, districts * steps))].reshape(parts).max((1, 3, 5))

    np.testing.assert_array_equal(covered[0], pooled(boxes[2] > 1))
    for number, found in enumerate(odds):
        edges, shade = (
            signal.correlate(part, blocks[number], "valid")[0] / np.sqrt(box + 1e-3)
            for part, blocks, box in zip(image, voters, boxes, strict=False)
        )
        expected = np.exp(3 * pooled((edges + shade**2) * (boxes[2] > 1)))
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert len(odds) == count


@given(sizes, sizes)
def test_shifted_sums_match_scipy(shape, window):
    random = np.random.default_rng(0)
    images, shifts = random.normal(size=(9, *shape)), random.integers(-2, 3, (3, 9, 3)) * (1, 1, 4)
    for layout, found in zip(shifts, shifted_sums(images, shifts, window), strict=True):
        expected = sum(
            ndimage.affine_transform(image, np.eye(3), shift, window, order=0)
            for image, shift in zip(images, layout, strict=True)
        )
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_window_beyond_the_image_is_refused():
    with pytest.raises(ValueError, match="beyond"):
        cross_correlations(
            np.ones((1, 1, 1, 2, 2)), np.ones((1, 1, 4, 4)), np.array([[0, 1, 0]]), (1, 3, 3)
        )


@given(st.sampled_from([-30, -1, 0.2, 7]), st.floats(-5, 5))
def test_structure_ignores_gain_sign_and_offset(gain, offset):
    image, trusted = smooth_noise((12, 14, 16), 1.5).astype("f4"), np.ones((12, 14, 16), bool)
    a, b = (describe(x, trusted, np.ones(3), [0, 1, 2]) for x in (image, gain * image + offset))
    np.testing.assert_allclose(a.edges, b.edges, atol=1e-3)
    np.testing.assert_allclose(a.shade, np.sign(gain) * b.shade, atol=1e-3)


@pytest.mark.parametrize("shape", [PLANE, SOLID, (70, 70, 3)])
def test_odds_average_one_between_unrelated_images(shape):
    odds, agreeing, chance = [], 0, 0
    for seed in range(1, 7):
        matcher = matcher_of(picture(shape, scene=tissue), picture(shape, scene=tissue, seed=seed))
        evidence = matcher.evidence(np.eye(4))
        assert evidence.support < 10
        odds += [odd for matches in evidence.scales for odd in matches.weighed.odds]
        agreeing += evidence.summary()["agreeing"]
        chance += evidence.summary()["by_chance"]
    assert 0.6 < np.mean(odds) < 1.4 and 0.5 < agreeing / chance < 1.5


@pytest.mark.parametrize(
    "shape, move",
    [(PLANE, rigid((0, 0, 0.1), (41, -27, 0), 1.05)), (SOLID, rigid(shift=(13, -9, 8)))],
)
def test_votes_find_a_far_shift_in_reversed_contrast_and_polish_refines_it(shape, move):
    reversed_ = picture(shape, scene=tissue, change=lambda data, _: 120 - data)
    matcher, planar = matcher_of(picture(shape, move, tissue), reversed_), shape[2] == 1
    voted = matcher.voted(0, np.eye(4), True, HoughSettings(64, 10**6, 0.4))[0].matrix
    matrix, predicted = matcher.refined(RefinedPose(voted), "affine", 0, 3)
    found = matcher.evidence(matrix)
    assert (
        apart(matrix, move, planar) < 0.5
        and found.support > 2 * found.blocks
        and found.polarity < -0.95
    )
    assert predicted.support == pytest.approx(found.support, rel=0.25)


def test_a_deformation_is_upheld_only_if_it_follows_the_matches():
    move = rigid((0, 0, 0), (1.2, 0, 0))
    matcher = matcher_of(picture(PLANE, move, tissue), picture(PLANE, scene=tissue))
    assert matcher.upholds(np.eye(4), lambda points: move_points(move, points))
    assert not matcher.upholds(np.eye(4), lambda points: points - (4, 0, 0))
    assert matcher.upholds(np.eye(4), lambda points: points - (1, 0, 0), vagueness=8)


def test_an_aperture_is_found_despite_lettering_and_a_second_surround():
    radius = np.hypot(*(np.indices((160, 160)) - 80))
    image = np.where(radius < 50, 0.5 + 0.1 * smooth_noise((160, 160), 2), 0).astype("f4")
    image[22:24, 30:45], image[radius > 78] = 0.8, 1
    shown, inner = within_outline(image[None], Grid((1, 160, 160), np.eye(4)))
    assert shown[0, radius < 48].all() and not shown[0, radius > 53].any()
    assert not inner[0, radius >= 50].any()


def test_scattered_spots_have_no_outline():
    image = (smooth_noise((30, 40, 40), 1) > 2.5).astype("f4")
    assert within_outline(image, Grid(image.shape, np.eye(4)))[0].all()


def test_an_extension_leaves_no_edge():
    ramp = np.linspace(0.4, 0.9, 60, dtype="f4") * np.ones((1, 50, 1), "f4")
    known = np.broadcast_to(np.arange(60) < 30, ramp.shape)
    filled = extended(ramp * known, known)
    np.testing.assert_allclose(filled[known], ramp[known], atol=1e-6)
    assert np.abs(np.diff(filled)).max() < 0.03 and filled.min() > 0.39


def test_a_thin_axis_is_neither_sheared_nor_stretched_alone():
    normal = np.array([0.6, 0, 0.8])
    basis = generators("affine", Grid((9, 9, 9), np.eye(4)), normal)[:, :3, :3]
    strains = basis + basis.swapaxes(1, 2)
    expected = np.trace(strains, axis1=1, axis2=2)[:, None] / 3 * normal
    np.testing.assert_allclose(strains @ normal, expected, atol=1e-12)
    assert np.linalg.matrix_rank(basis.reshape(-1, 9)) == 6
