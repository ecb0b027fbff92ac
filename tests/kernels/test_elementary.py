"""The logarithm and the exponential that kernels use are plain Python too."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from claire_py.kernels.elementary import exp, log1p


@given(st.floats(1 / 16 - 1, 15))
def test_the_logarithm_has_nine_digits(x):
    assert log1p(x) == pytest.approx(math.log1p(x), rel=1e-9)


@given(st.floats(-100, 10))
def test_the_exponential_has_nine_digits(x):
    assert exp(x) == pytest.approx(math.exp(x), rel=1e-9, abs=1e-9)
