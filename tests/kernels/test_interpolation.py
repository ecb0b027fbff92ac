import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from claire_py.fields.halo import Halo
from claire_py.fields.layout import Layout
from claire_py.kernels.interpolation import Points, interpolate
from claire_py.runtime.world import ALONE


def lagrange(field, positions, order, periodic):
    """Plain NumPy, one node at a time."""
    sizes = np.reshape(field.shape, (3, 1, 1, 1))
    positions = positions if periodic else positions.clip(0, sizes - 1)
    cells, nodes, total = np.floor(positions).astype(int), range(-1, 3) if order == 3 else (0, 1), 0
    t = positions - cells
    weights = {m: np.prod([(t - k) / (m - k) for k in nodes if k != m], axis=0) for m in nodes}
    for a, b, c in itertools.product(nodes, repeat=3):
        at = cells + np.reshape((a, b, c), (3, 1, 1, 1))
        at = at % sizes if periodic else at.clip(0, sizes - 1)
        total = total + weights[a][0] * weights[b][1] * weights[c][2] * field[tuple(at)]
    return total


def check(shape, spread, order, periodic, dtype):
    random = np.random.default_rng(sum(shape))
    field, halo = random.random(shape).astype(dtype), Halo(Layout.pencils(ALONE, shape), periodic)
    positions = (np.indices(shape) + 0.9 + random.normal(0, spread, (3, *shape))).astype(dtype)
    out = np.empty((1, *shape), dtype)
    interpolate(halo.pad(field), halo.window(dtype), Points(positions), out, order=order)
    np.testing.assert_allclose(
        out[0],
        lagrange(field, positions.astype(float), order, periodic),
        atol=1e3 * np.finfo(dtype).eps,
    )


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@given(
    st.tuples(st.integers(1, 7), st.integers(2, 7), st.integers(2, 40)),
    st.sampled_from([0, 0.1, 0.5, 30]),
    st.sampled_from([1, 3]),
    st.booleans(),
)
def test_matches_plain_lagrange_interpolation(dtype, shape, spread, order, periodic):
    check(shape, spread, order, periodic, dtype)
