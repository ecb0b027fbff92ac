import numpy as np
import pytest

from claire_py.images.intensities import window_of
from tests.scenes import SOLID
from tests.support import smooth_noise

RANDOM = np.random.default_rng(0).random(SOLID)


@pytest.mark.parametrize("width", [0.6, 0.8, 2])
def test_hot_specks_are_told_from_a_fine_texture(width):
    data = 100 + 15 * smooth_noise(SOLID, width, 0)
    window = window_of(np.where(RANDOM < 0.01, 1e6, data))
    assert window.top < data.max() < window.ceiling < 1e6


def test_hot_specks_are_told_from_bright_anatomy():
    data = 100 + 15 * smooth_noise(SOLID, 2, 0) + 80 * (smooth_noise(SOLID, 2, 1) > 1.8)
    window = window_of(np.where(RANDOM < 0.04, 1e6 * (1 + RANDOM), data))
    assert window.top < data.max() < window.ceiling < 1e6
