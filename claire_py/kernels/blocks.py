"""Slides small blocks over an image, and sums their products with it at each place."""

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.jit import kernel
from claire_py.kernels.lanes import WIDTH, load, store, zeros

Channels = tuple[Array, Array, Array]
"""Edges, shade, and the weight that tells where those count."""

FLAT = 1e-3
"""A squared length below which a block shows nothing."""

_RUNS = 8  # Sums in flight at once, which hides the latency of each addition.


@kernel
def slide_blocks(
    start: int,
    stop: int,
    blocks: Array,
    offsets: Array,
    image: Array,
    origins: Array,
    runs: Array,
    out: Array,
) -> None:
    """All indices are flat. A run is WIDTH places in a row."""
    for b in range(start, stop):
        for r in range(0, len(runs), _RUNS):
            p0, p1, p2, p3 = runs[r], runs[r + 1], runs[r + 2], runs[r + 3]
            p4, p5, p6, p7 = runs[r + 4], runs[r + 5], runs[r + 6], runs[r + 7]
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros(image)
            for t in range(len(offsets)):
                weight, at = blocks[b, t], origins[b] + offsets[t]
                s0 += weight * load(image, at + p0, WIDTH)
                s1 += weight * load(image, at + p1, WIDTH)
                s2 += weight * load(image, at + p2, WIDTH)
                s3 += weight * load(image, at + p3, WIDTH)
                s4 += weight * load(image, at + p4, WIDTH)
                s5 += weight * load(image, at + p5, WIDTH)
                s6 += weight * load(image, at + p6, WIDTH)
                s7 += weight * load(image, at + p7, WIDTH)
            to = (b * len(runs) + r) * WIDTH
            for total in (s0, s1, s2, s3, s4, s5, s6, s7):
                store(out, to, WIDTH, total)
                to += WIDTH


def require_room(blocks: Array, image: Array, origins: Array, window: Shape) -> None:
    if (origins < 0).any() or (
        origins + window + blocks.shape[2:] > np.add(image.shape[1:], 1)
    ).any():
        raise ValueError("a window reaches beyond the image")


@twinned
def cross_correlations(blocks: Array, image: Array, origins: Array, window: Shape) -> Array:
    """Return Σ blocks[b] · image, with the block's first voxel at origins[b] + each window index.

    blocks: (count, channels, b0, b1, b2). image: (channels, n0, n1, n2), which must hold every
    place. origins: (count, 3). The result has the shape (count, *window).
    """
    require_room(blocks, image, origins, window)

    def flat(indices: Array) -> Array:
        return np.ravel_multi_index(tuple(indices), image.shape[-len(indices) :]).ravel()

    across = -(-window[2] // WIDTH)
    starts = (flat(np.indices((*window[:2], 1)))[:, None] + WIDTH * np.arange(across)).ravel()
    runs = np.r_[starts, np.zeros(-len(starts) % _RUNS, int)]
    weights = np.ascontiguousarray(blocks, np.float32).reshape(len(blocks), -1)
    padded = np.zeros(image.size + WIDTH, np.float32)  # The last run reads past its window.
    padded[: image.size] = image.ravel()
    out = np.empty((len(blocks), len(runs), WIDTH), np.float32)
    arguments = (weights, flat(np.indices(blocks.shape[1:])), padded, flat(origins.T), runs, out)
    threads.share(slide_blocks, len(blocks), weights.size * len(runs) // 16, *arguments)
    return out[:, : len(starts)].reshape(len(blocks), *window[:2], -1)[..., : window[2]]


def likeness(edges: Array, shade: Array) -> Array:
    """Join two correlations. A shade matches its negative too, as contrasts may be reversed."""
    return edges + shade * shade


def energy(channels: Array) -> Array:
    return np.einsum("c...,c...->...", channels, channels)[None]


@twinned
def correlations(blocks: Channels, image: Channels, origins: Array, window: Shape) -> Channels:
    """Return, on the host, the correlations of edges and of shades, and the weights' overlap.

    The blocks have length 1, and the image is scaled to that wherever one lies.
    """
    support = blocks[2]
    edges, shade = (
        cross_correlations(here, there, origins, window)
        / np.sqrt(cross_correlations(support, energy(there), origins, window) + FLAT)
        for here, there in zip(blocks[:2], image[:2], strict=True)
    )
    return edges, shade, cross_correlations(support, image[2], origins, window)
