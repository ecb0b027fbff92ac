"""A sparse matrix applied along one axis: smoothing, resizing, cropping and padding."""

import math
from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.jit import kernel
from claire_py.kernels.lanes import WIDTH, load, store, transpose_block, zeros
from claire_py.kernels.orders import Workspace

_LINES = 2 * WIDTH


class Taps(NamedTuple):
    """Output j is the sum over t of weights[j, t] · input[indices[j, t]]."""

    indices: Array
    weights: Array


def bounded(indices: Array, n: int, edge: str) -> Array:
    if edge == "wrap":
        return indices % n
    if edge == "mirror" and n > 1:
        return (n - 1) - np.abs(indices % (2 * n - 2) - (n - 1))
    return indices.clip(0, n - 1)


@kernel
def filter_across_rows(
    start: int, stop: int, source: Array, indices: Array, weights: Array, out: Array
) -> None:
    """Filter axis 1 of (outer, length, inner) arrays, in strips that stay in the cache."""
    given, (_, wanted, inner) = source.shape[1], out.shape
    strips = -(-inner // 1024)
    for piece in range(start, stop):
        slab, strip = divmod(piece, strips)
        for j in range(wanted):
            for k in range(1024 * strip, min(inner, 1024 * strip + 1024), _LINES):
                low = high = zeros(out)
                for t in range(indices.shape[1]):
                    at = (slab * given + indices[j, t]) * inner + k
                    low += weights[j, t] * load(source, at, inner - k)
                    high += weights[j, t] * load(source, at + WIDTH, inner - k - WIDTH)
                to = (slab * wanted + j) * inner + k
                store(out, to, inner - k, low)
                store(out, to + WIDTH, max(inner - k - WIDTH, 0), high)


@kernel
def filter_within_rows(
    start: int,
    stop: int,
    source: Array,
    indices: Array,
    weights: Array,
    out: Array,
    loaded: Workspace,
    filtered: Workspace,
) -> None:
    (outer, given, _), wanted = source.shape, out.shape[1]
    for batch in range(start, stop):
        first = batch * _LINES
        lines = min(_LINES, outer - first)
        transpose_block(source, first * given, given, loaded, 0, _LINES, lines, given)
        for j in range(wanted):
            low = high = zeros(out)
            for t in range(indices.shape[1]):
                at = indices[j, t] * _LINES
                low += weights[j, t] * load(loaded, at, WIDTH)
                high += weights[j, t] * load(loaded, at + WIDTH, WIDTH)
            store(filtered, j * _LINES, WIDTH, low)
            store(filtered, j * _LINES + WIDTH, WIDTH, high)
        transpose_block(filtered, 0, _LINES, out, first * wanted, wanted, wanted, lines)


@twinned
def filter_along(source: Array, axis: int, taps: Taps) -> Array:
    """Return the filtered array. A negative `axis` counts from the last."""
    shape = list(source.shape)
    given, shape[axis] = shape[axis], len(taps.indices)
    out = np.empty(shape, source.dtype)
    if out.size == 0:
        return out
    axis %= source.ndim
    outer, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    arguments = (
        np.ascontiguousarray(source).reshape(outer, given, inner),
        np.ascontiguousarray(taps.indices, np.int64),
        np.ascontiguousarray(taps.weights, source.dtype),
        out.reshape(outer, -1, inner),
    )
    if inner == 1:
        buffers = threads.buffers(max(given, shape[axis]) * _LINES, out.dtype)
        threads.share(filter_within_rows, -(-outer // _LINES), out.size, *arguments, *buffers)
    else:
        threads.share(filter_across_rows, outer * -(-inner // 1024), out.size, *arguments)
    return out
