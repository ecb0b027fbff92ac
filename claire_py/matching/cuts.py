"""Tells where an outline is the end of the view: there, the other image's anatomy goes on."""

from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array, Grid
from claire_py.kernels.backend import to_host
from claire_py.matching.blocks import lattice_of
from claire_py.matching.picture import Picture, Sampler
from claire_py.matching.smoothing import extended, grown
from claire_py.matching.structure import describe

_CELLS = 60_000
_LEAST_CUT = 0.1  # Of an outline.
_SAME_EDGE = 0.35  # A correlation.


class Cut(NamedTuple):
    """blank: the picture's voxels that lie beyond its view. filling: values with no edge there."""

    blank: Array
    filling: Array | None


def _carried(
    region: Array, home: Grid, grid: Grid, matrix: Array | None = None
) -> tuple[Array, Array]:
    """Return a region on a grid that `matrix` takes into it, and which nodes land inside."""
    placed = grid if matrix is None else Grid(grid.shape, matrix @ grid.affine)
    values, inside = Sampler(home, region[None].astype(np.float32)).on(placed)
    return values[0] > 0.5, inside


def _same_edge(
    picture: Picture, other: Picture, matrix: Array, lattice: Grid, cell: float, band: Array
) -> bool:
    """Tell whether the other picture has an edge along this part of the outline."""
    growth = lattice.growth(matrix)
    views = (
        picture.outlined.seen_on(lattice, cell),
        other.outlined.seen_on(Grid(lattice.shape, matrix @ lattice.affine), growth * cell),
    )
    edges = (describe(*view, lattice.spacing, lattice.axes).edges for view in views)
    a, b = (to_host(channels)[:, band] for channels in edges)
    return bool((a * b).sum() > _SAME_EDGE * np.sqrt((a * a).sum() * (b * b).sum()))


def cut(picture: Picture, other: Picture, matrix: Array, slack: float) -> Cut | None:
    """Return where the picture is blank although the other shows something, if that matters.

    matrix: from the picture's space to the other's.
    slack: how far, in the picture's space, two outlines may differ and still be one.
    """
    if picture.shown.all():
        return None
    lattice, cell = lattice_of(picture, _CELLS)
    reach = np.rint(np.maximum(1, slack / lattice.spacing)).astype(int)
    reach[0] *= not lattice.planar
    margin = (2 * reach + 4) * (reach > 0)
    lattice = lattice.window(-margin, lattice.shape + 2 * margin)
    ours, inside = _carried(picture.shown, picture.grid, lattice)
    theirs, covered = _carried(other.shown, other.grid, lattice, matrix)
    outline = ours & grown(~ours & inside, 1) & inside
    apart = outline & ~(grown(theirs, reach) & grown(~theirs, reach + 1) & covered)
    deep = apart & theirs & covered
    if not deep.sum() > _LEAST_CUT * outline.sum():
        return None

    def on_picture(region: Array) -> Array:
        return _carried(region, lattice, picture.grid)[0]

    beyond = theirs & ~grown(ours, reach)
    near = grown(deep, reach + 2) | beyond
    if _same_edge(picture, other, matrix, lattice, cell, grown(deep, 1)):
        stripped = (beyond & covered).sum() > _LEAST_CUT * ours.sum()
        return Cut(on_picture(near & ~grown(ours, 1)), None) if stripped else None
    if (apart & covered).sum() < 0.5 * (outline & covered).sum():
        blank = on_picture(near) & ~picture.inner
    else:  # What little of the outlines meets does so by chance.
        blank = ~picture.inner
    return Cut(blank, extended(picture.image.block, ~blank))
