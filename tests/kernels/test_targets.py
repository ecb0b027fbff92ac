"""Kernels compiled for other CPUs than the one that runs the tests."""

import pytest

from claire_py.kernels import jit
from tests.support import python

CHECKS = """
from claire_py.kernels import jit
jit.lane_count = lambda: {lanes}
from claire_py.kernels.lanes import WIDTH
from tests.kernels import test_fourier, test_interpolation
from tests.linear.test_measures import test_gradient_matches_differences
assert WIDTH == {lanes}
for spread in 0.1, 9:
    test_interpolation.check((5, 6, 37), spread, 3, True, "f4")
for axis in 1, 2:
    test_fourier.check((6, 35, 20), axis, "f4")
test_gradient_matches_differences("mi")
"""


# All other tests run the host's own width, and only AVX-512 ever gets 16 lanes.
@pytest.mark.parametrize("lanes", [8] if jit.lane_count() == 16 else [8, 16])
def test_the_generic_cpu_target_gives_the_same(lanes):
    python("-c", CHECKS.format(lanes=lanes), env={"NUMBA_CPU_NAME": "generic"})


@pytest.mark.parametrize(
    "host, chosen, lanes",
    [
        ("+avx2,+avx512f", None, 16),
        ("+avx2,-avx512f", None, 8),
        ("+neon", None, 8),
        ("+avx2,+avx512f", "", 8),
    ],
)
def test_lanes_fit_the_registers_of_the_target(monkeypatch, host, chosen, lanes):
    monkeypatch.setattr(jit, "host_features", lambda: host)
    monkeypatch.setattr(jit.numba.config, "CPU_FEATURES", chosen)
    assert jit.lane_count() == lanes
