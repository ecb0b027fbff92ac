import numpy as np
import pytest
from scipy import ndimage

from claire_py.pipeline.schedules import SCHEME
from claire_py.solver.characteristics import Scheme
from claire_py.solver.distances import DISTANCES, LocalCorrelation, RobustLncc
from tests.solver.taylor import MODELS, Setting, check_guides, check_model
from tests.support import ROOT, python


@pytest.mark.parametrize("model", MODELS)
def test_each_model_with_both_hessians(model):
    check_model(model)


@pytest.mark.parametrize("shape", [(24, 25, 27), (1, 30, 31)])
def test_landmarks_and_one_direction(shape):
    check_guides(shape)


def test_each_kind_of_model_on_four_ranks():
    python(ROOT / "tests/solver/taylor.py", ranks=4)


def test_taylor_remainders_fall_at_second_and_third_order():
    first, second = Setting(full_newton=True).remainder_orders()
    assert first > 1.8 and second > 2.7


@pytest.mark.parametrize("metric", DISTANCES)
@pytest.mark.parametrize(
    "symmetric, shape", [(False, (32, 33, 35)), (True, (32, 33, 35)), (True, (1, 64, 63))]
)
def test_each_distance_through_the_scheme_that_register_uses(metric, symmetric, shape):
    scheme = SCHEME if symmetric else Scheme(increment_order=1)
    setting = Setting(metric, shape=shape, masked=True, scheme=scheme, symmetric=symmetric)
    assert setting.errors()[0] < 0.02
    assert setting.space.dot(setting.direction, setting.product()) > 0


@pytest.mark.parametrize("kind", [*DISTANCES.values(), RobustLncc])
def test_each_distance_has_its_exact_gradient(kind):
    space, random = Setting(shape=(7, 8, 9)).space, np.random.default_rng(0)
    a, b, weights, change = random.random((4, *space.grid.shape))
    distance = kind(space, weights)
    by_a, by_b = distance.both_derivatives(a, b)
    for found, (s, t) in ((by_a, (1e-6, 0)), (by_b, (0, 1e-6))):
        difference = distance.value(a + s * change, b + t * change) - distance.value(
            a - s * change, b - t * change
        )
        assert space.cell * (found.gradient * change).sum() == pytest.approx(
            difference / 2e-6, rel=1e-4
        )
        assert np.min(found.curvature) >= 0


@pytest.mark.parametrize("seed", range(3))
def test_local_correlation_is_blind_to_voxels_without_weight(seed):
    space, random = Setting(shape=(9, 10, 11)).space, np.random.default_rng(seed)
    a, b, other, chance = random.random((4, *space.grid.shape))
    distance, changed = (
        LocalCorrelation(space, 1.0 * (chance > 0.4)),
        np.where(chance > 0.4, a, other),
    )
    assert distance.value(changed, b) == pytest.approx(distance.value(a, b))
    assert np.allclose(*(distance.derivatives(b, x).gradient for x in (a, changed)))


@pytest.mark.parametrize("shape", [(7, 20, 35), (1, 18, 16)])
def test_local_correlation_is_that_of_scipys_box_filter(shape):
    space = Setting(shape=shape).space
    a, b, weights = np.random.default_rng(0).random((3, *shape))

    def mean(x):
        sums = (ndimage.uniform_filter(y, 5, mode="wrap") for y in (weights * x, weights))
        return np.divide(*sums)

    def covariance(x, y):
        return mean(x * y) - mean(x) * mean(y) + 0.06**2

    rho = covariance(a, b) / np.sqrt(covariance(a, a) * covariance(b, b))
    expected = space.cell * (weights * (1 - rho)).sum()
    assert LocalCorrelation(space, weights).value(a, b) == pytest.approx(expected, rel=1e-4)
