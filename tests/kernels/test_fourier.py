import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from claire_py.kernels.fourier import fourier_transform


def check(shape, axis, dtype):
    field, n = np.random.default_rng(0).normal(size=shape).astype(dtype), shape[axis]
    found, back = np.empty_like(field), np.empty_like(field)
    fourier_transform(field[None], found[None], (axis,), inverse=False)
    fourier_transform(found[None], back[None], (axis,), inverse=True)
    spectrum = np.moveaxis(np.fft.rfft(field, axis=axis, norm="ortho"), axis, 0)
    expected = [spectrum[0].real]
    for k in range(1, n // 2 + 1):
        expected += (
            [spectrum[k].real]
            if 2 * k == n
            else [2**0.5 * spectrum[k].real, -(2**0.5) * spectrum[k].imag]
        )
    tolerance = 200 * np.finfo(dtype).eps
    np.testing.assert_allclose(np.moveaxis(found, axis, 0), expected, atol=tolerance)
    np.testing.assert_allclose(back, field, atol=tolerance)


@given(st.tuples(*[st.integers(1, 50)] * 3), st.integers(0, 2), st.sampled_from(["f4", "f8"]))
def test_matches_numpy_and_inverts(shape, axis, dtype):
    check(shape, axis, dtype)
