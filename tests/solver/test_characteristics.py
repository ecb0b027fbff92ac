import numpy as np
import pytest

from claire_py.fields.volume import Volume
from claire_py.maps.deformation import VelocityMap
from claire_py.maps.mapping import Mapping, jacobian
from claire_py.runtime.world import ALONE
from claire_py.solver.characteristics import Flow, Scheme
from claire_py.solver.synthetic import coordinates, cube

RATE = 0.8


def sine_flow(n):
    """dx/dt = RATE sin x, whose paths are known: tan(x / 2) grows as exp(RATE t)."""
    space = cube((4, 4, n), ALONE, "f8")
    x = np.broadcast_arrays(*coordinates(space))[2]
    start = 2 * np.arctan2(np.sin(x / 2) * np.exp(-RATE), np.cos(x / 2))
    squeeze = 1 / (np.cosh(RATE) + np.sinh(RATE) * np.cos(x))
    return space, np.array([0 * x, 0 * x, RATE * np.sin(x) / space.spacing[2]]), x, start, squeeze


def error(n, scheme, conserve=False):
    space, velocity, x, start, squeeze = sine_flow(n)
    carried = Flow(space, space.from_velocity(velocity), scheme).carry(np.cos(x), conserve=conserve)
    return np.abs(carried - np.cos(start) * (squeeze if conserve else 1)).max()


@pytest.mark.parametrize("tracing, conserve, order", [(2, False, 2), (2, True, 2), (4, False, 4)])
def test_order_in_time(tracing, conserve, order):
    coarse, fine = (error(512, Scheme(steps, tracing=tracing), conserve) for steps in (4, 8))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


def test_order_in_space():
    coarse, fine = (error(n, Scheme(4, tracing=4)) for n in (16, 32))
    assert np.log2(coarse / fine) > 3


def test_the_written_map_and_its_determinant_match_the_closed_form():
    space, velocity, x, start, squeeze = sine_flow(128)
    maps = (VelocityMap(Volume(space.grid, ALONE, velocity), periodic=True),)
    warp = Mapping(ALONE, space.grid, np.eye(4), maps).warp(space.grid)
    np.testing.assert_allclose(warp.local[0], (start - x) / space.spacing[2], atol=0.02)
    np.testing.assert_allclose(jacobian(warp).local, squeeze, atol=0.01)
