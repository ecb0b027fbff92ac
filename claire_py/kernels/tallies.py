"""The votes of blocks for places, and their tallies under each way to lay the blocks out."""

from collections.abc import Callable

import numpy as np

from claire_py.geometry import Array, Shape, last_axes
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.blocks import energy, likeness
from claire_py.kernels.jit import kernel
from claire_py.kernels.lanes import WIDTH, load, store


@twinned
def energies(edges: Array, shade: Array, trusted: Array) -> Array:
    """Return the squared lengths of the edges and of the shade, and the weight."""
    return np.concatenate([energy(edges), energy(shade), trusted])


def _pooled(values: Array, steps: Array) -> Array:
    for axis in np.flatnonzero(steps > 1):
        along = np.moveaxis(values, axis - 3, 0)
        whole = len(along) // 2 * 2
        values = np.moveaxis(np.maximum(along[:whole:2], along[1:whole:2]), 0, axis - 3)
    return values


@twinned
def district_odds(
    edges: Array, shade: Array, boxes: Array, least_cover: float, steps: Array, sharpness: float
) -> tuple[Array, Array]:
    """Return the odds of each voter's likeliest place in each district, and which are covered.

    edges, shade: the voters' products at each place. boxes: the sums of `energies` there.
    steps: the sides of a district, 1 or 2.
    """
    covered = boxes[2:] > least_cover
    edges, shade = (
        part * (covered / np.sqrt(box + 1e-3))
        for part, box in zip((edges, shade), boxes, strict=False)
    )
    odds = np.exp(sharpness * _pooled(likeness(edges, shade), steps))
    return odds, _pooled(covered, steps).astype(np.float32)


@twinned
def cast_votes(odds: Array, covered: Array) -> Array:
    """Return each voter's log odds less their mean, so that chance sums to 0."""

    def mean(values: Array) -> Array:
        return (values * covered).sum((1, 2, 3), keepdims=True) / max(1.0, float(covered.sum()))

    votes = np.log1p(odds / (mean(odds) + 1e-6))
    return (votes - mean(votes)) * covered


@kernel
def add_shifted(
    start: int, stop: int, images: Array, shape: Shape, shifts: Array, out: Array, window: Shape
) -> None:
    """images and out are flat."""
    (n0, n1, n2), (w0, w1, w2) = shape, window
    for layout in range(start, stop):
        for image in range(shifts.shape[1]):
            s0, s1, s2 = (
                shifts[layout, image, 0],
                shifts[layout, image, 1],
                shifts[layout, image, 2],
            )
            end = min(w2, n2 - s2)
            for i in range(max(0, -s0), min(w0, n0 - s0)):
                for j in range(max(0, -s1), min(w1, n1 - s1)):
                    at = ((image * n0 + i + s0) * n1 + j + s1) * n2 + s2
                    to = ((layout * w0 + i) * w1 + j) * w2
                    for k in range(max(0, -s2), end, WIDTH):
                        count = min(WIDTH, end - k)
                        total = load(out, to + k, count) + load(images, at + k, count)
                        store(out, to + k, count, total)


@twinned
def shifted_sums(images: Array, shifts: Array, window: Shape) -> Array:
    """Return Σ images[i] at x + shifts[layout, i], for each x of the window and each layout.

    images: (count, n0, n1, n2), taken as 0 outside. shifts: (layouts, count, 3).
    """
    out = np.zeros((len(shifts), *window), np.float32)
    flat = np.ascontiguousarray(images, np.float32).ravel()
    shifts, window = np.ascontiguousarray(shifts, np.int64), tuple(map(int, window))
    arguments = (flat, images.shape[1:], shifts, out.reshape(-1), window)
    threads.share(add_shifted, len(shifts), len(shifts) * images.size // 16, *arguments)
    return out


@twinned
def leaders(tallies: Array) -> tuple[Array, Callable[[Shape], int]]:
    """Return, on the host, the greatest tally of each place, and what tells its layout."""
    return tallies.max(0), lambda place: int(tallies[last_axes(*place)].argmax())
