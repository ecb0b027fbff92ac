"""Turns vectors and tensors as a map turns the tissue that they lie in."""

import numpy as np

from claire_py.fields.filters import differences
from claire_py.fields.volume import Volume
from claire_py.geometry import Array
from claire_py.kernels import threads

_LOWER = {3: np.tril_indices(2), 6: np.tril_indices(3)}  # NIfTI's order: xx, yx, yy, zx, zy, zz.


def turned(
    parts: list[Volume], warp: Volume, before: Array, after: Array, tensors: bool
) -> list[Volume]:
    """Return components that were sampled at x + warp(x), as they lie in the space of x.

    A vector keeps its length. A tensor keeps its eigenvalues; its first eigenvector follows the
    map, and so does the plane of the first two.
    before, after: as columns in RAS, the directions of the given components and of the new ones.
    """
    grid, values = warp.grid, np.array([part.local for part in parts])
    slopes = np.zeros((3, *warp.local.shape), warp.local.dtype)
    for axis in grid.axes:
        taps = [differences(n) if a == axis else None for a, n in enumerate(grid.shape)]
        slopes[axis] = warp.filtered(taps).local

    def turn(slopes: Array, values: Array) -> None:
        if not (held := values.any(0) & np.isfinite(values).all(0)).any():
            return
        forward = np.eye(3) + slopes[:, :, held].T @ grid.to_index[:3, :3]
        back = after.T @ _adjugate(forward) @ before
        values[:, held] = (_tensors if tensors else _vectors)(back, values[:, held].T).T

    threads.piecewise(turn, slopes, values)
    return [warp.holding(part) for part in values]


def _adjugate(matrices: Array) -> Array:
    """Return inverses up to a positive factor, which exist even where a map folds."""
    a, b, c = np.moveaxis(matrices, 2, 0)
    rows = np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)], 1)
    return rows * np.where((rows[:, 0] * a).sum(1) < 0, -1, 1)[:, None, None]


def _vectors(back: Array, vectors: Array) -> Array:
    n = vectors.shape[1]
    moved = np.einsum("pij,pj->pi", back[:, :n, :n], vectors)
    before, after = (np.linalg.norm(v, axis=1, keepdims=True) for v in (vectors, moved))
    return moved * before / np.maximum(after, 1e-300)


def _tensors(back: Array, entries: Array) -> Array:
    rows, columns = _LOWER[entries.shape[1]]
    n = rows.max() + 1
    lower = np.zeros((len(entries), n, n))
    lower[:, rows, columns] = entries
    sizes, directions = (found[..., ::-1] for found in np.linalg.eigh(lower))
    frame = np.linalg.qr(back[:, :n, :n] @ directions)[0]
    return ((frame * sizes[:, None]) @ frame.swapaxes(1, 2))[:, rows, columns]
