"""One-dimensional filters, which `Volume.filtered` applies along each axis."""

import math
from collections.abc import Callable

import numpy as np

from claire_py import boxes
from claire_py.fields.layout import Layout
from claire_py.fields.volume import Volume, filter_separably
from claire_py.geometry import Array, Box, Grid, Shape, box_shape
from claire_py.kernels.filters import Taps, bounded
from claire_py.runtime.world import ALONE, World


def convolution(n: int, weights: Array, edge: str, step: int = 1) -> Taps | None:
    """Return a centred filter, evaluated at every `step`-th sample."""
    if n == 1:
        return None
    indices = np.arange(0, n, step)[:, None] + np.arange(len(weights)) - len(weights) // 2
    return Taps(bounded(indices, n, edge), np.broadcast_to(weights, indices.shape))


def differences(n: int) -> Taps:
    """Return central differences, which are one-sided at the ends."""
    indices = (np.arange(n)[:, None] + (-1, 1)).clip(0, n - 1)
    return Taps(indices, (-1, 1) / np.diff(indices))


def cubic_bspline(x: Array) -> Array:
    return ((2 - np.abs(x)).clip(0) ** 3 - 4 * (1 - np.abs(x)).clip(0) ** 3) / 6


def resampling(n: int, positions: Array, sigma: float = 0.0, edge: str = "clamp") -> Taps | None:
    """Return cubic interpolation at `positions`, after a Gaussian of `sigma` samples."""
    if n == 1:
        return None
    if edge == "clamp":
        positions = positions.clip(0, n - 1)
    cells = np.floor(positions + 1e-9).astype(int)
    t = (positions - cells)[:, None]
    weights = np.hstack(
        [
            -t * (t - 1) * (t - 2) / 6,
            (t + 1) * (t - 1) * (t - 2) / 2,
            -(t + 1) * t * (t - 2) / 2,
            (t + 1) * t * (t - 1) / 6,
        ]
    )
    reach = math.ceil(3.5 * sigma)
    if reach:
        bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
        weights = weights @ [np.convolve(row, bell / bell.sum()) for row in np.eye(4)]
    used = np.abs(weights).max(axis=0) > 1e-8
    indices = cells[:, None] + np.arange(-1 - reach, 3 + reach)
    return Taps(bounded(indices[:, used], n, edge), weights[:, used])


def interpolation(n: int, positions: Array, order: int, edge: str = "clamp") -> Taps | None:
    """Return what the interpolation kernels do along one axis; order is 1 or 3."""
    nodes = np.rint(positions)
    positions = np.where(np.abs(positions - nodes) < 1e-6, nodes, positions)
    if order == 3 or n == 1:
        return resampling(n, positions, edge=edge)
    positions = positions.clip(0, n - 1) if edge == "clamp" else positions
    indices = np.floor(positions).astype(int)[:, None] + np.arange(1 + (positions % 1).any())
    return Taps(bounded(indices, n, edge), 1 - np.abs(positions[:, None] - indices))


def periodic_resizing(
    given: Shape, wanted: Shape, sigma: float | tuple[float, ...] | Array
) -> list[Taps | None]:
    """Return the filters to another grid over the same period. sigma: in its samples."""
    sides = zip(given, wanted, np.broadcast_to(sigma, 3), strict=True)
    return [resampling(n, np.arange(m) * n / m, s * n / m, "wrap") for n, m, s in sides]


def _response(gain: Array, reach: int) -> Array:
    """Return the central taps of the symmetric filter with this gain on [0, π]."""
    weights = np.roll(np.fft.irfft(gain), reach)[: 2 * reach + 1]
    return weights / weights.sum()


PREFILTER_REACH = 11
_ANGLES = np.linspace(0, np.pi, 257)


def _cubic_gain(angle: Array) -> Array:
    return (2 + np.cos(angle)) / 3


def spline_prefilter(n: int) -> Taps | None:
    """Samples to the coefficients of the cubic spline through them."""
    return convolution(n, _response(1 / _cubic_gain(_ANGLES), PREFILTER_REACH), "mirror")


def spline_halving(n: int) -> Taps | None:
    """Samples to those of the least-squares cubic spline with knots twice as far apart."""

    def overlap(angle: Array) -> Array:  # The sampled B-spline of degree 7.
        return (
            2416 + 2382 * np.cos(angle) + 240 * np.cos(2 * angle) + 2 * np.cos(3 * angle)
        ) / 5040

    two_scale = np.cos(_ANGLES / 2) ** 4
    gain = two_scale * overlap(_ANGLES) / overlap(2 * _ANGLES)
    gain *= _cubic_gain(2 * _ANGLES) / _cubic_gain(_ANGLES)
    return convolution(n, _response(gain, 14), "mirror", step=2)


def blurred(image: Volume, sigma: float) -> Volume:
    """sigma: in the world's unit."""
    sides = zip(image.grid.shape, image.grid.spacing, strict=True)
    return image.filtered([resampling(n, np.arange(n), sigma / h, "mirror") for n, h in sides])


def taps_between(own: Grid, grid: Grid, order: int, edge: str = "clamp") -> list[Taps | None]:
    """Return the filters from one grid to another whose axes are parallel to its own."""
    places = own.to_index @ grid.affine
    return [
        interpolation(n, places[axis, 3] + places[axis, axis] * np.arange(m), order, edge)
        for axis, (n, m) in enumerate(zip(own.shape, grid.shape, strict=True))
    ]


def filtered_part(read: Callable[[Box], Array], taps: list[Taps | None]) -> Array:
    """Filter an array of which `read` gives any box, and fetch no more than is needed."""
    ends = [(t.indices.min(), t.indices.max() + 1) if t else (0, 1) for t in taps]
    box, local = boxes.box_of(*zip(*ends, strict=True)), list[Taps | None]()
    for these, side in zip(taps, box, strict=True):
        plain = not these or np.array_equal(these.indices.T, [range(side.start, side.stop)])
        local.append(
            None if plain or not these else Taps(these.indices - side.start, these.weights)
        )
    return filter_separably(Layout.pencils(ALONE, box_shape(box)), read(box), local)


def own_part(grid: Grid, world: World) -> Grid:
    return grid.part(Layout.pencils(world, grid.shape).box)
