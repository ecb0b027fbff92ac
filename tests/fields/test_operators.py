import numpy as np
import pytest
from numpy import cos, sin
from scipy import ndimage

from claire_py.fields import filters
from claire_py.fields.volume import Volume
from claire_py.geometry import Grid, move_points
from claire_py.runtime.world import ALONE
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.synthetic import coordinates, cube

SPACE = cube((12, 15, 14), ALONE, "f8")
X, Y, Z = np.broadcast_arrays(*coordinates(SPACE))
H = SPACE.spacing[:, None, None, None]
WAVE = sin(X + 2 * Y - Z)  # |k|² = 6
ALONG, ACROSS = (np.multiply.outer(direction, WAVE) for direction in ((1, 2, -1), (1, 0, 1)))


def test_derivatives_and_smoothing_of_a_wave():
    np.testing.assert_allclose(
        SPACE.gradient(WAVE) / H, np.multiply.outer((1, 2, -1), cos(X + 2 * Y - Z)), atol=1e-12
    )
    np.testing.assert_allclose(
        SPACE.divergence(SPACE.from_velocity(ALONG / H)), 6 * cos(X + 2 * Y - Z), atol=1e-12
    )
    np.testing.assert_allclose(
        SPACE.smooth(WAVE, 0.3 / SPACE.spacing), np.exp(-0.27) * WAVE, atol=1e-12
    )


@pytest.mark.parametrize(
    "model, across, along",
    [
        ("h1s", 6, 6),
        ("h2s", 36, 36),
        ("h3s", 216, 216),
        ("h1", 7, 7),
        ("h2", 37, 37),
        ("h3", 217, 217),
        ("helmholtz", 49, 49),
        ("h1-div", 6, 6 + 0.5 * 7 * 6),
        ("elastic", 6 * 7, 3 * 6 * 7),
        ("incompressible", 6, 0),
    ],
)
def test_regularisers_scale_waves_as_their_symbols_say(model, across, along):
    regulariser = Regulariser(model, 2.0, beta_div=1.0, length=1.0)
    for field, factor in ((ACROSS, across), (ALONG, along)):
        x = SPACE.from_velocity(field / H)
        image = regulariser.apply(SPACE, x, SPACE.zeros())
        np.testing.assert_allclose(image, 2 * factor * x, atol=1e-8)
        np.testing.assert_allclose(
            regulariser.invert(SPACE, image, SPACE.zeros()), x * bool(factor), atol=1e-9
        )


def test_a_smoothing_length_resists_bending_and_the_more_if_volumes_change():
    regulariser = Regulariser("yielding", 2.0, bulk=0.5, bending=0.1)
    for field, factor in ((ACROSS, 0.36), (ALONG, 0.5 * 6 + 4 * 0.36)):
        x = SPACE.from_velocity(field / H)
        image = regulariser.apply(SPACE, x, SPACE.zeros())
        np.testing.assert_allclose(image, 2 * factor * x, atol=1e-8)


def test_prolongation_is_exact_and_restriction_undoes_it():
    fine = SPACE.resized((20, 16, 27))
    x, y, z = coordinates(fine)
    prolonged = fine.adopt(SPACE.analyse(WAVE), SPACE)
    np.testing.assert_allclose(fine.synthesise(prolonged), sin(x + 2 * y - z), atol=1e-12)
    np.testing.assert_allclose(SPACE.synthesise(SPACE.adopt(prolonged, fine)), WAVE, atol=1e-12)
    assert fine.dot(prolonged, prolonged) == pytest.approx((2 * np.pi) ** 3 / 2)


def test_filters_match_scipy():
    image = Volume(SPACE.grid, ALONE, np.random.default_rng(0).random(SPACE.grid.shape))
    blurred = image.filtered(
        [filters.resampling(n, np.arange(n), 1.2, "wrap") for n in image.grid.shape]
    )
    np.testing.assert_allclose(
        blurred.local, ndimage.gaussian_filter(image.local, 1.2, mode="wrap"), atol=1e-4
    )
    spline = image.filtered([filters.spline_prefilter(n) for n in image.grid.shape])
    np.testing.assert_allclose(
        spline.local, ndimage.spline_filter(image.local, mode="mirror"), atol=1e-4
    )


def test_halving_keeps_a_spline_that_the_coarse_level_can_hold():
    coarse = np.random.default_rng(0).random(21)
    fine = ndimage.map_coordinates(coarse, [np.arange(41) / 2], mode="mirror")
    indices, weights = filters.spline_halving(41)
    np.testing.assert_allclose((fine[indices] * weights).sum(1), coarse, atol=0.01)


@pytest.mark.parametrize("steps", [(1, 2, 3), (1.5, 1.25, 2.4)])
def test_means_over_boxes_keep_a_ramp_in_its_place(steps):
    shape = (9, 14, 17)
    ramp = np.tensordot([0.5, -1, 2], np.indices(shape), 1).astype("f4")
    small = Volume(Grid(shape, np.eye(4)), ALONE, ramp).averaged(np.array(steps), 1)
    places = move_points(small.grid.affine, np.moveaxis(np.indices(small.grid.shape), 0, -1))
    assert small.grid.shape == tuple(((np.array(shape) - 1) // steps).astype(int))
    np.testing.assert_allclose(small.local, places @ [0.5, -1, 2], atol=0.3 * (steps[0] > 1) + 1e-5)
