"""The channels of `pose.features`, from an image on a lattice."""

import itertools
from collections.abc import Callable

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels.backend import twinned

FAINTEST = 1e-3
"""Of the image's mean square: what is fainter is not scaled up to full strength."""


@twinned
def unweighted(both: Array, inside: Array) -> tuple[Array, Array]:
    """Return an image from its weighted values and its weights, and where those are enough."""
    total, weight = both
    return total / np.maximum(weight, 1e-6), inside & (weight > 0.4)


@twinned
def channels_of(
    image: Array, trusted: Array, steps: Array, axes: list[int], smooth: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """Return the edges, the shade and the weight. smooth: takes means around each cell."""
    weight = trusted.astype(np.float32)

    def scale(square: Array, mean: Array, own: float) -> Array:
        floor = FAINTEST * float(square.sum()) / max(1.0, float(weight.sum())) + 1e-10
        return weight / (own * square + mean + floor)

    slopes = [np.gradient(image, np.float32(steps[axis]), axis=axis) for axis in axes]
    squares = [slope * slope for slope in slopes]
    square = sum(squares[1:], squares[0]) * weight
    first = smooth(np.array([weight, square, image * weight]))
    spread = 1 / (first[0] + np.float32(1e-6))
    detail = image - first[2] * spread
    channels = [2 * a * b for a, b in itertools.combinations(slopes, 2)] + [squares[0] - squares[1]]
    if len(axes) == 3:
        channels.append((squares[0] + squares[1] - 2 * squares[2]) * 3**-0.5)
    both = np.array([*channels, detail * detail * weight])
    edges, contrast = both[:-1], both[-1]
    edges *= scale(square, first[1] * spread, 1.0)
    means = smooth(both) * spread
    edges -= means[:-1]
    edges *= weight
    return edges, (detail * np.sqrt(scale(contrast, means[-1], 0.3)))[None], weight[None]
