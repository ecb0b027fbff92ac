import numpy as np
import pytest

from claire_py.fields.volume import Volume
from claire_py.geometry import Grid
from claire_py.large.chunks import survey_in_chunks
from claire_py.maps.det_bound import det_range, hold_bound, maps_of
from claire_py.maps.mapping import Mapping
from claire_py.runtime.world import ALONE
from tests.support import smooth_noise


def warp_of(maps, grid):
    return Mapping(ALONE, grid, np.eye(4), maps).warp(grid).local


def test_a_velocity_that_folds_everywhere_is_repaired():
    grid = Grid((24, 24, 24), np.eye(4))
    rough = Volume(grid, ALONE, 3 * smooth_noise((3, 24, 24, 24), (0, 1, 1, 1)).astype("f4"))
    assert det_range(maps_of([rough], False), grid, grid)[0] < 0
    held = hold_bound([rough], grid, False, 0.25)
    low, high = det_range(held.maps, grid, grid)
    assert 0.25 <= low < 0.9 and high <= 4 and held.det_range == (low, high)


@pytest.mark.parametrize("surveyor", [None, survey_in_chunks])
def test_the_repair_of_one_fold_leaves_the_rest_of_the_map_alone(surveyor):
    grid = Grid((48, 48, 48), np.eye(4))
    radius = np.linalg.norm(np.moveaxis(np.indices(grid.shape), 0, -1) - 12, axis=-1)
    detail = 0.25 * smooth_noise((3, *grid.shape), (0, 1.2, 1.2, 1.2))  # Smoothing would erase it.
    knot = 3 * smooth_noise((3, *grid.shape), (0, 1, 1, 1), seed=1) * np.exp(-((radius / 3) ** 2))
    velocity = Volume(grid, ALONE, (detail + knot).astype("f4"))
    before = maps_of([velocity], False)
    assert det_range(before, grid, grid)[0] < 0.02
    held = hold_bound([velocity], grid, False, 0.1, surveyor)
    assert held.repairs and det_range(held.maps, grid, grid)[0] >= 0.1
    change = np.linalg.norm(warp_of(held.maps, grid) - warp_of(before, grid), axis=0)
    assert change[radius < 4].max() > 0.5
    far = np.zeros(grid.shape, bool)
    far[3:-3, 3:-3, 3:-3] = radius[3:-3, 3:-3, 3:-3] > 26  # How it fades at the faces may differ.
    assert np.linalg.norm(warp_of(before, grid), axis=0)[far].mean() > 0.3
    assert change[far].max() < 1e-3


@pytest.mark.parametrize("speed", [1.9, 3.9, 12])
def test_a_later_velocity_of_any_speed_follows_its_exact_flow(speed):
    grid = Grid((1, 4, 256), np.eye(4))
    x, values = 2 * np.pi * np.arange(256) / 64, np.zeros((3, *grid.shape), np.float32)
    values[2] = speed * np.sin(x)
    still, moving = (Volume(grid, ALONE, one) for one in (0 * values, values))
    field = maps_of([still, moving], True)[0].evaluated(grid, inverse=True)
    # The angle obeys x' = rate · sin x, so tan(x / 2) grows exponentially.
    ends = 2 * np.arctan(np.tan(x[:32] / 2) * np.exp(2 * np.pi * speed / 64))
    found = field.halo.inner(field.padded)[2, 0, 0, :32]
    np.testing.assert_allclose(found, (ends - x[:32]) * 64 / (2 * np.pi), atol=0.03)
