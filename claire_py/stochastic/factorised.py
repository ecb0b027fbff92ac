"""The preconditioner of Klein et al. (2011) for B-splines: the sparse Hessian, factorised once.

The damping makes the inverse decay within a few knots, so an incomplete factorisation is close to
it. A complete one fills in, to over a minute and gigabytes for 50,000 unknowns.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh, spilu

from claire_py.geometry import Array
from claire_py.kernels.samples import REACH

_NEGLIGIBLE = 0.01  # Of the damped diagonal.
_ENTRY = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def factorised(couplings: Array, beta: float) -> Callable[[Array], Array]:
    """Return the inverse of H + β λ I, where λ is the largest eigenvalue of H.

    couplings: the upper triangle of each 3×3 block of H, laid out as by `overlaps`.
    """
    diagonal = couplings[:, :, :, 0, REACH, REACH][..., _ENTRY.diagonal()]
    damping, greatest = 1.0, float(diagonal.max())
    if greatest > 0:
        rough = _thinned(couplings, diagonal, greatest)
        damping = beta * (eigsh(rough, 1, v0=diagonal.ravel(), tol=0.01)[0][0] - greatest)
    damped = _thinned(couplings, diagonal, damping)
    return spilu(damped, _NEGLIGIBLE, permc_spec="NATURAL", diag_pivot_thresh=0).solve


def _thinned(couplings: Array, diagonal: Array, damping: float) -> sparse.csc_array:
    """Return H + damping · I without its negligible entries."""
    shape, roots = diagonal.shape[:3], np.sqrt(diagonal + damping).ravel()
    firsts = np.arange(0, len(roots), 3, dtype=np.int32).reshape(shape)
    upper = []
    for place in np.ndindex(couplings.shape[3:6]):
        way = place[0], place[1] - REACH, place[2] - REACH
        if way < (0, 0, 0):
            continue
        here, there = (
            tuple(slice(max(0, -d), n - max(0, d)) for n, d in zip(shape, steps, strict=True))
            for steps in (way, [-d for d in way])
        )
        blocks = couplings[(*here, *place)].reshape(-1, 6)[:, _ENTRY]
        if not any(way):
            blocks = np.triu(blocks, 1)
        node, i, j = np.nonzero(np.abs(blocks) > _NEGLIGIBLE * damping)
        values = blocks[node, i, j]
        rows, columns = firsts[here].ravel()[node] + i, firsts[there].ravel()[node] + j
        kept = np.abs(values) > _NEGLIGIBLE * roots[rows] * roots[columns]
        upper.append((values[kept], rows[kept], columns[kept]))
    values, rows, columns = map(np.concatenate, zip(*upper, strict=True))
    places = rows.astype(np.int32), columns.astype(np.int32)
    half = sparse.csc_array((values, places), (len(roots),) * 2, float)
    return (half + half.T + sparse.diags_array(roots**2)).tocsc()
