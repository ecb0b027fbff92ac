"""Tells where an outline is the end of the view: there, the other image's anatomy goes on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from claire_py.fields.sampler import Sampler
from claire_py.fields.smoothing import extended, grown
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid
from claire_py.images.outline import CONTRAST
from claire_py.images.prepared import PreparedImage
from claire_py.kernels.backend import to_host
from claire_py.maps.mapping import regrid
from claire_py.pose.blocks import lattice_of
from claire_py.pose.evidence import SIGNIFICANT
from claire_py.pose.features import MatchingImage
from claire_py.pose.matcher import BlockMatcher

_CELLS = 60_000  # Outlines are compared on so coarse a lattice.
_LEAST_CUT = 0.1  # Of an outline.
_SHARED_EDGE = 0.12  # Twice what a cut reaches, and half of a brain's surface within a head.
_SLACK = 3  # Times the blocks' misfit.


class Cut(NamedTuple):
    """blank: the image's voxels that lie beyond its view. filling: values with no edge there.

    bordered: instead of a filling, if the edge is anatomy: all within it, and a cell beyond.
    """

    blank: Array
    filling: Array | None = None
    bordered: Array | None = None


class MaskedPair(NamedTuple):
    images: tuple[PreparedImage, PreparedImage]
    matcher: BlockMatcher


def _carried(
    region: Array, home: Grid, grid: Grid, matrix: Array | None = None
) -> tuple[Array, Array]:
    """Return a region on a grid that `matrix` takes into it, and which nodes land inside."""
    placed = grid if matrix is None else Grid(grid.shape, matrix @ grid.affine)
    values, inside = Sampler(home, region[None].astype(np.float32)).on(placed)
    return values[0] > 0.5, inside


def _shared_edge(
    image: MatchingImage,
    other: MatchingImage,
    matrix: Array,
    lattice: Grid,
    cell: float,
    outline: Array,
) -> float:
    """Return how much of an outline's edge the other image has within its own anatomy.

    That is its slopes' excess across the outline over those along it. Two subjects' edges need
    not meet exactly for this, and a cut through anatomy has none.
    """
    placed, axes = Grid(lattice.shape, matrix @ lattice.affine), lattice.axes
    own = to_host(image.outlined.seen_on(lattice, cell)[0])
    seen, trusted = map(to_host, other.seen_on(placed, lattice.growth(matrix) * cell))
    band = grown(outline, 1)
    here, there = (np.array([np.gradient(x, axis=a)[band] for a in axes]) for x in (own, seen))
    there *= ~grown(~trusted, 1)[band]
    steep, theirs = (here * here).sum(0), (there * there).sum(0)
    across = (here * there).sum(0) ** 2 / (steep + 1e-12)
    excess = (across - (theirs - across) / (len(axes) - 1)).sum()
    return float(excess / max(steep.sum(), theirs.sum(), 1e-12))


def cut(image: MatchingImage, other: MatchingImage, matrix: Array, slack: float) -> Cut | None:
    """Return where the image is blank although the other shows something, if that matters.

    matrix: from the image's space to the other's.
    slack: how far, in the image's space, two outlines may differ and still be one.
    """
    if image.shown.all():
        return None
    lattice, cell = lattice_of(image, _CELLS)
    reach = np.rint(np.maximum(1, slack / lattice.spacing)).astype(int)
    reach[0] *= not lattice.planar
    margin = (2 * reach + 4) * (reach > 0)
    lattice = lattice.window(-margin, lattice.shape + 2 * margin)
    ours, inside = _carried(image.shown, image.grid, lattice)
    theirs, covered = _carried(other.shown, other.grid, lattice, matrix)
    outline = ours & grown(~ours & inside, 1) & inside
    apart = outline & ~(grown(theirs, reach) & grown(~theirs, reach + 1) & covered)
    deep = apart & theirs & covered
    if not deep.sum() > _LEAST_CUT * outline.sum():
        return None

    def on_image(region: Array) -> Array:
        return _carried(region, lattice, image.grid)[0]

    beyond = theirs & ~grown(ours, reach)
    if _shared_edge(image, other, matrix, lattice, cell, outline) > _SHARED_EDGE:
        if not (beyond & covered).sum() > _LEAST_CUT * ours.sum():
            return None
        # It is stripped. Any more room than its edge needs would let in what the other has there.
        values = image.image.local
        filled = image.shown & (np.abs(values - np.median(values[~image.shown])) > CONTRAST / 2)
        border = np.rint(np.maximum(1, cell / image.grid.spacing)).astype(int)
        return Cut(~grown(filled, 1), bordered=grown(image.shown, border))
    near = grown(deep, reach + 2) | beyond
    if (apart & covered).sum() < 0.5 * (outline & covered).sum():
        blank = on_image(near) & ~image.inner
    else:  # What little of the outlines meets does so by chance.
        blank = ~image.inner
    return Cut(blank, extended(image.image.local, ~blank))


def in_shared_view(
    fixed: PreparedImage, moving: PreparedImage, matcher: BlockMatcher, matrix: Array
) -> MaskedPair:
    """Mask each image where it is blank and the other is not.

    Outlines that differ no more than the anatomy within them does are anatomy themselves.
    """
    if matcher.evidence(matrix).support < SIGNIFICANT:
        return MaskedPair((fixed, moving), matcher)
    growth = fixed.grid.growth(matrix)
    slack = _SLACK * matcher.misfit(matrix)
    sides = (
        (matcher.fixed, matcher.moving, matrix, slack),
        (matcher.moving, matcher.fixed, np.linalg.inv(matrix), growth * slack),
    )
    cuts = matcher.world.shared(lambda side: cut(*side), sides)
    here, there = (
        prepared if found is None else _masked(prepared, side[0].grid, found)
        for prepared, side, found in zip((fixed, moving), sides, cuts, strict=True)
    )
    views = [_with_border(side[0], found) for side, found in zip(sides, cuts, strict=True)]
    return MaskedPair((here, there), matcher.of_views(*views))


def _with_border(image: MatchingImage, found: Cut | None) -> MatchingImage:
    """Without its edge, a stripped image's blocks would match the other's outer layers."""
    if found is None or found.bordered is None:
        return image
    mask = found.bordered * (np.float32(1) if image.mask is None else image.mask.local)
    return MatchingImage(image.image, image.image.holding(mask), True, image.backend)


def _masked(prepared: PreparedImage, grid: Grid, found: Cut) -> PreparedImage:
    """The blank is filled too, or smoothing would carry its edge into what is not masked."""
    image = prepared.image

    def enlarged(values: Array) -> Array:
        small = Volume.share_of(grid, image.world, values.astype(np.float32)).on(image.backend)
        return regrid(small, prepared.grid, outside=None).local

    kept = enlarged(found.blank) < 0.5
    if found.filling is not None:
        image = image.holding(np.where(kept, image.local, enlarged(found.filling)))
    mask = kept.astype(np.float32) if prepared.mask is None else kept * prepared.mask.local
    return replace(
        prepared,
        image=image,
        mask=image.holding(mask),
        cut_off=prepared.cut_off or found.filling is not None,
    )
