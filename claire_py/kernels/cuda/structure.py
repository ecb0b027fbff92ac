"""The channels of `pose.features`."""

from collections.abc import Callable

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels.cuda.gpu import address, current
from claire_py.kernels.cuda.launching import Kernel
from claire_py.kernels.structure import FAINTEST

_UNWEIGHTED, _FIRST = Kernel("structure", "unweighted"), Kernel("structure", "first_terms")
_SECOND, _LAST = Kernel("structure", "second_terms"), Kernel("structure", "last_terms")


def unweighted(both: Array, inside: Array) -> tuple[Array, Array]:
    image, trusted = (current().empty(inside.shape, dtype) for dtype in (np.float32, bool))
    _UNWEIGHTED.over(inside.shape, both, inside, image, trusted)
    return image, trusted


def channels_of(
    image: Array, trusted: Array, steps: Array, axes: list[int], smooth: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    gpu, edges = current(), 5 if len(axes) == 3 else 2
    first, second, out = (
        gpu.empty((n, *image.shape), np.float32) for n in (3, edges + 1, edges + 2)
    )
    sums, three = gpu.empty((3,), np.float64), [*axes, -1][:3]
    given = image, trusted, three, steps[three]
    _FIRST.sum_into(address(sums), image.size, *given, first)
    means = smooth(first)
    _SECOND.sum_into(address(sums[2:]), image.size, *given, means, sums, FAINTEST, second)
    _LAST.over(image.shape, image, trusted, means, second, smooth(second), sums, FAINTEST, out)
    return out[:edges], out[edges:-1], out[-1:]
