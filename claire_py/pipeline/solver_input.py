"""Lays two prepared images on the solver's periodic grid."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from claire_py.fields.filters import blurred
from claire_py.fields.space import Space
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, move_points
from claire_py.images.prepared import PreparedImage, periodic_box, windowed
from claire_py.maps.mapping import Mapping, regrid, resample
from claire_py.options import Options
from claire_py.pipeline.libraries import PRECISIONS
from claire_py.solver.images import ImageTerm, SolverImages

# A moving image that is so many times finer would be aliased, and is blurred by so many voxels.
_ALIASED, _ANTI_ALIAS = 1.5, 0.4


def solver_space(
    fixed: PreparedImage,
    moving: PreparedImage,
    matrix: Array,
    options: Options,
    stopped: Volume | None = None,
) -> tuple[Space, Array]:
    """Return the space around both images' content, and its first index in the fixed image.

    stopped: a velocity from a checkpoint, whose space it must be.
    """
    grid, content = fixed.grid, fixed.content
    if fixed.mask is None:
        content = np.r_[content, move_points(np.linalg.inv(matrix), moving.content)]
    first, shape = periodic_box(grid, content, fixed.cut_off)
    if stopped is not None:
        first = np.rint(move_points(grid.to_index, stopped.grid.affine[:3, 3])).astype(int)
        shape = np.rint(stopped.grid.spacing * stopped.grid.shape / grid.spacing).astype(int)
    spacing = grid.spacing * 2 * math.pi / grid.longest_side
    image, dtype = fixed.image, PRECISIONS[options.precision]
    return Space(grid.window(first, shape), image.world, spacing, dtype, image.backend), first


def laid_on(grid: Grid, so_far: Mapping) -> Callable[[Volume, int, float | None], Volume]:
    """Return what resamples a moving image through the map, given `order` and `outside`."""
    if not so_far.deformations:
        return lambda volume, order, outside: regrid(volume, grid, so_far.matrix, order, outside)
    warp = so_far.warp(grid)
    return lambda volume, order, outside: resample(volume, warp, order, outside)


def solver_images(
    fixed: PreparedImage,
    moving: PreparedImage,
    so_far: Mapping,
    metric: str,
    space: Space,
    first: Array,
) -> SolverImages:
    grid, shape, image = space.grid, np.array(space.grid.shape), moving.image
    reach = grid.finest_spacing * abs(np.linalg.det(so_far.matrix[:3, :3])) ** (1 / len(grid.axes))
    if reach > _ALIASED * moving.grid.finest_spacing:
        image = blurred(image, _ANTI_ALIAS * reach)
    carried = laid_on(grid, so_far)

    def channels(volume: Volume, prepared: PreparedImage) -> Volume:
        # The paper's β is for intensities in [0, 1].
        local = volume.local / prepared.peak if metric == "ssd" else volume.local
        return Volume(grid, space.world, local.astype(space.dtype, copy=False)[None])

    def mask_of(prepared: PreparedImage) -> Volume | None:
        local = (
            np.ones_like(prepared.image.local)
            if prepared.mask is None and prepared.cut_off
            else None
        )
        return prepared.mask if local is None else prepared.image.holding(local)

    fixed_mask, moving_mask = mask_of(fixed), mask_of(moving)
    masks = [
        fixed_mask and windowed(fixed_mask, first, shape, outside=0),
        moving_mask and carried(moving_mask, 1, 0),
    ]
    masks = [mask and mask.holding(mask.local.astype(space.dtype, copy=False)) for mask in masks]
    term = ImageTerm(
        channels(windowed(fixed.image, first, shape), fixed),
        channels(carried(image, 3, None if moving.cut_off else moving.background), moving),
        masks[0],
        masks[1],
        hiding=(fixed.mask is not None, moving.mask is not None),
    )
    return SolverImages(space, fixed.grid, (term,))


def discounted(images: SolverImages, unmatched: Volume | None) -> SolverImages:
    """Return them with less weight where they lack a counterpart. unmatched: as in `ImageTerm`."""
    if unmatched is None:
        return images
    space, (term, *guides) = images.space, images.terms
    grid = images.space_at(unmatched.grid.finest_spacing / space.grid.finest_spacing).grid
    laid = regrid(unmatched.on(space.backend), grid)
    laid = laid.holding(laid.local.astype(space.dtype, copy=False))
    return replace(images, terms=(replace(term, unmatched=laid), *guides))
