"""The logarithm and the exponential of lanes, from arithmetic alone, to about ten digits."""

import math

from claire_py.kernels.jit import inlined
from claire_py.kernels.lanes import Lanes


@inlined
def log1p(x: Lanes) -> Lanes:
    """For 1 + x from 1/16 to 16. It is 2 artanh z, whose argument is halved three times."""
    z = x / (2 + x)
    for _ in range(3):
        z = z / (1 + math.sqrt(1 - z * z))
    w = z * z
    return 16 * z * (1 + w * (1 / 3 + w * (1 / 5 + w * (1 / 7 + w * (1 / 9 + w * (1 / 11))))))


@inlined
def exp(x: Lanes) -> Lanes:
    """Near 0 in value, the error is that share of 1. The excess over 1 is squared six times."""
    r = max(-32, x) * (1 / 64)
    high = 1 / 720 + r * (1 / 5040 + r * (1 / 40320))
    excess = r + r * r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * high))))
    for _ in range(6):
        excess = excess * (2 + excess)
    return 1 + excess
