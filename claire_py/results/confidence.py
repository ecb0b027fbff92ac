"""How far the images bear a finished map out, in each place and as a whole."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from claire_py.fields.filters import taps_between
from claire_py.fields.smoothing import gaussian
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, move_points
from claire_py.images.comparison import Comparison
from claire_py.images.counterparts import left_over, squeezed_away
from claire_py.images.prepared import PreparedImage
from claire_py.images.stripes import stripes_of
from claire_py.kernels.arrays import limited
from claire_py.kernels.backend import to_host
from claire_py.maps.mapping import Mapping, regrid
from claire_py.pose.plausibility import MOST_UNMATCHED, Strains
from claire_py.runtime.world import ALONE, World

_WIDE, _MIDDLE, _NARROW = 8.0, 3.0, 1.0  # Windows. What matches nearby speaks for a flat place.
_SHOWN = 0.5  # Of a window. An outline that one image has is shown no more than that.


class Confidence(NamedTuple):
    """field: from 0 to 1, on a small grid of the fixed space, and whole on every rank's host."""

    field: Volume
    strains: Strains


def confidence_of(
    copies: Sequence[PreparedImage], mapping: Mapping, warp: Volume, one_contrast: bool
) -> Confidence:
    """copies: small ones of both images. warp: the whole map's. All ranks must call it."""
    (fixed, moving), matrix = copies, mapping.matrix
    small = warp.filtered(taps_between(warp.grid, fixed.grid, 1), fixed.grid)
    small = small.replicated().on(fixed.image.backend)
    compared = Comparison(fixed, moving, small, matrix)
    match = compared.correlation if one_contrast else np.abs(compared.correlation)
    wide = compared.nearby(match, _WIDE)
    middle = compared.nearby(match, _MIDDLE, wide)
    narrow = compared.nearby(match, _NARROW, middle)
    # A deformation can force a match, and the more so the more it strains.
    doubt = gaussian(compared.strain, 2.0)
    unmatched = _unmatched(compared) if one_contrast else np.zeros_like(match)
    field = np.sqrt(limited(narrow, 0, 1) * limited((wide + middle) / 2, 0, 1))
    field *= np.exp(-doubt - unmatched / 2) * limited(compared.shown / _SHOWN, 0, 1)
    strain, mismatch, missing = compared.strain, 1 - narrow, limited(unmatched, 0, 1)
    strains = Strains(
        compared.usual(strain),
        compared.usual(strain * mismatch),
        _excess_strain(compared, missing),
        _worst_place(compared, mismatch + missing).tolist(),
        one_contrast,
    )
    if mapping.deformations:
        strains = strains._replace(
            rough=compared.usual(compared.roughness * mismatch),
            striped=strains.usual * stripes_of(copies, matrix),
        )
        if one_contrast and (thin := mapping.thinned(fixed.grid.size)):
            strains = _with_moving_side(strains, copies, thin)
    values, strains = warp.world.broadcast((to_host(field), strains))
    # Windows stop short of the image's faces, so the outermost go on for one more.
    rim = np.array([axis in fixed.grid.axes for axis in range(3)], int)
    grid = compared.halved.window(-rim, compared.halved.shape + 2 * rim)
    return Confidence(Volume(grid, ALONE, np.pad(values, np.c_[rim, rim], "edge")), strains)


def _unmatched(compared: Comparison) -> Array:
    return squeezed_away(compared, np.abs(compared.log_volume)) + left_over(compared)


def _with_moving_side(strains: Strains, copies: Sequence[PreparedImage], thin: Mapping) -> Strains:
    """What a map squeezes out of the moving image is large only on that image's own grid."""
    fixed, moving = copies
    warp = thin.on(moving.image.backend).warp(moving.grid, inverse=True)
    compared = Comparison(moving, fixed, warp, np.linalg.inv(thin.matrix))
    missing = limited(_unmatched(compared), 0, 1)
    excess = _excess_strain(compared, missing)
    if excess > max(strains.unmatched, MOST_UNMATCHED):
        place = thin.move(_worst_place(compared, missing)[None], inverse=True)[0]
        strains = strains._replace(worst=place.tolist())
    return strains._replace(unmatched=max(strains.unmatched, excess))


def _excess_strain(compared: Comparison, missing: Array) -> float:
    """Return `Strains.unmatched`. missing: how far each window lacks a counterpart, up to 1."""
    strain, matched = compared.strain, 1 - missing
    elsewhere = compared.usual(strain * matched) / (compared.usual(matched) + 1e-9)
    return compared.usual((strain - elsewhere) * missing)


def _worst_place(compared: Comparison, doubt: Array) -> Array:
    worst = to_host(gaussian(compared.strain * doubt * compared.structure, _MIDDLE))
    node = np.array(np.unravel_index(worst.argmax(), worst.shape))
    return move_points(compared.halved.affine, node)


def confidence_on(field: Volume, grid: Grid, world: World = ALONE) -> Volume:
    """Return a `Confidence.field` on another grid. It is 0 beyond all that the images show."""
    return regrid(Volume.share_of(field.grid, world, field.local), grid)
