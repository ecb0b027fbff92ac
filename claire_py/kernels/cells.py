"""Sums over small cells, from which an image is regressed on a prediction and on its slopes."""

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.jit import inlined, kernel
from claire_py.kernels.lanes import WIDTH, Lanes, add_products, load, scratch, stash, zeros
from claire_py.kernels.orders import Workspace

TERMS = 22
"""The lower triangle of the products of 1, p, its three slopes and the image; then ∇p · ∇image."""

_ROOM = TERMS * WIDTH


@inlined
def _slopes(field: Array, at: int, plane: int, step: int, count: int) -> tuple[Lanes, Lanes, Lanes]:
    return (
        0.5 * (load(field, at + plane, count) - load(field, at - plane, count)),
        0.5 * (load(field, at + step, count) - load(field, at - step, count)),
        0.5 * (load(field, at + 1, count) - load(field, at - 1, count)),
    )


@kernel
def summing_cells(
    start: int,
    stop: int,
    predicted: Array,
    image: Array,
    weight: Array,
    cell: Shape,
    out: Array,
    columns: Workspace,
) -> None:
    """columns: for each term, its sums over the rows of a run of cells."""
    (n0, n1, n2), sums = image.shape, scratch(image, _ROOM)
    (plane, rim), pitch = (n1 * n2, 1) if n0 > 1 else (0, 0), out.shape[3] * cell[2] + WIDTH
    for place in range(TERMS * pitch):
        columns[place] = 0
    for row in range(start, stop):
        a, b = divmod(row, out.shape[2])
        for k in range(1, n2 - 1, WIDTH):
            count = min(WIDTH, n2 - 1 - k)
            for term in range(TERMS):
                stash(sums, term * WIDTH, (zeros(image),))
            for i in range(max(rim, a * cell[0]), min(n0 - rim, (a + 1) * cell[0])):
                for j in range(max(1, b * cell[1]), min(n1 - 1, (b + 1) * cell[1])):
                    at = (i * n1 + j) * n2 + k
                    w, p = load(weight, at, count), load(predicted, at, count)
                    x, y, z = _slopes(predicted, at, plane, n2, count)
                    add_products(sums, w, (zeros(image) + 1, p, x, y, z, load(image, at, count)))
                    u, v, t = _slopes(image, at, plane, n2, count)
                    shared = load(sums, _ROOM - WIDTH, WIDTH) + w * (x * u + y * v + z * t)
                    stash(sums, _ROOM - WIDTH, (shared,))
            for term in range(TERMS):
                stash(columns, term * pitch + k, (load(sums, term * WIDTH, WIDTH),))
        for term in range(TERMS):
            for c in range(out.shape[3]):
                first, total = np.uint32(term * pitch + c * cell[2]), np.float32(0)
                for column in range(np.uint32(cell[2])):  # Unsigned indices need no test.
                    total += columns[first + np.uint32(column)]
                out[term, a, b, c] = total


def cells_in(shape: Shape, cell: Shape) -> Shape:
    return tuple(-(-n // side) for n, side in zip(shape, cell, strict=True))


@twinned
def cell_sums(predicted: Array, image: Array, weight: Array, cell: Shape) -> Array:
    """Return the TERMS of each cell. The outermost voxels have no slope, and do not count."""
    out = np.empty((TERMS, *cells_in(image.shape, cell)), np.float32)
    rows = out.shape[1] * out.shape[2]
    columns = threads.buffers(TERMS * (out.shape[3] * cell[2] + WIDTH), out.dtype)[0]
    threads.share(summing_cells, rows, image.size, predicted, image, weight, cell, out, columns)
    return out
