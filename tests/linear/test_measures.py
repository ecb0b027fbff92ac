from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from claire_py.fields.pyramid import PyramidLevel
from claire_py.fields.volume import Volume
from claire_py.geometry import Grid, move_points
from claire_py.linear.measures import Measure, edge_parameter
from claire_py.runtime.world import ALONE
from tests.support import centred, phantom, rigid, smooth_noise, volume_of

MATRIX = rigid(shift=(0.53, -0.41, 0.37))
FIXED, MOVING = (
    PyramidLevel(volume_of(phantom(s, centred(s, h))), None)
    for s, h in (((9, 8, 7), 3.1), ((30, 31, 29), 2.0))
)
CENTRED = np.indices(FIXED.grid.shape).reshape(3, -1).T - (np.array(FIXED.grid.shape) - 1) / 2


def with_entries(measure, entries):
    index_matrix = np.r_[entries.reshape(3, 4), [[0, 0, 0, 1]]]
    return MOVING.grid.affine @ index_matrix @ np.linalg.inv(measure.from_centred)


@pytest.mark.parametrize("metric", ["ssd", "ncc", "ngf", "mi"])
def test_gradient_matches_differences(metric):
    measure = Measure(metric, FIXED, MOVING, ALONE)
    entries, found = measure.entries(MATRIX).ravel(), measure(MATRIX).gradient
    values = [
        [measure(with_entries(measure, entries + s * e), MATRIX).value for s in (1, -1)]
        for e in 1e-3 * np.eye(12)
    ]
    assert np.linalg.norm(-np.diff(values)[:, 0] / 2e-3 - found) < 0.02 * np.linalg.norm(found)


def warped(entries, shift=0):
    indices = move_points(np.r_[entries.reshape(3, 4), [[0, 0, 0, 1]]], CENTRED + shift)
    return ndimage.map_coordinates(MOVING.image.local.astype(float), indices.T, order=1)


def edge_residuals(entries):
    fixed = np.array(np.gradient(np.pad(FIXED.image.local, 1, "reflect")))[
        :, 1:-1, 1:-1, 1:-1
    ].reshape(3, -1)
    moving = np.array([warped(entries, e) - warped(entries, -e) for e in np.eye(3)]) / 2
    floors = [edge_parameter(level) * FIXED.voxel**2 for level in (FIXED, MOVING)]
    dot = (fixed * moving).sum(0)
    return (np.abs(dot) + np.sqrt(np.prod(floors))) / np.sqrt(
        ((fixed**2).sum(0) + floors[0]) * ((moving**2).sum(0) + floors[1])
    )


@pytest.mark.parametrize(
    "metric, residuals, factor", [("ssd", warped, 1), ("ngf", edge_residuals, 2)]
)
def test_hessian_is_the_explicit_product_of_jacobians(metric, residuals, factor):
    measure = Measure(metric, FIXED, MOVING, ALONE)
    entries = measure.entries(MATRIX).ravel().astype(float)
    jacobian = (
        np.array([residuals(entries + e) - residuals(entries - e) for e in 1e-7 * np.eye(12)])
        / 2e-7
    )
    expected = factor * jacobian @ jacobian.T / len(CENTRED)
    np.testing.assert_allclose(measure(MATRIX).hessian, expected, atol=2e-3 * expected.max())


@pytest.mark.parametrize("metric", ["ncc", "ngf", "mi"])
@pytest.mark.parametrize("shape", [(1, 150, 131), (30, 31, 29)])
def test_the_ranks_shares_add_up_with_no_other_rounding(metric, shape):
    fixed, moving = (
        PyramidLevel(Volume(Grid(shape, np.eye(4)), ALONE, values), None)
        for values in (smooth_noise(shape, 2, seed).astype(np.float32) % 1 for seed in (1, 2))
    )
    sums, matrix = [], np.eye(4)
    matrix[1, 2] = 0.03
    for size in (1, 3, 16):
        parts = []
        for rank in range(size):
            world = SimpleNamespace(rank=rank, size=size, sum=lambda x, to=parts: to.append(x) or x)
            Measure(metric, fixed, moving, world)(matrix)
        sums.append(np.sum(parts, axis=0))
    assert np.abs(sums[0]).max() > 1
    np.testing.assert_allclose(sums[1:], [sums[0]] * 2, 0, 1e-13 * np.abs(sums[0]).max())
