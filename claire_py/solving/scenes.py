"""Lays two prepared images on the solver's periodic grid."""

import math
from collections.abc import Callable

import numpy as np

from claire_py.diffeo.scene import Scene
from claire_py.geometry import Array, Grid, Shape, move_points
from claire_py.kernels.fourier import fast_length
from claire_py.options import Options
from claire_py.pair.subject import Subject, index_box, windowed
from claire_py.parallel.volume import Volume
from claire_py.solving.planning import PRECISIONS
from claire_py.spectral.blurring import blurred
from claire_py.spectral.space import Space
from claire_py.transport.mapping import Mapping, regrid, resample

# Room around the content, so that nothing wraps; more where the anatomy goes on beyond the image.
_MARGIN, _MARGIN_IF_CUT_OFF = 0.04, 0.05


def solver_space(
    fixed: Subject, moving: Subject, matrix: Array, options: Options, stopped: Volume | None = None
) -> tuple[Space, Array]:
    """Return the space around both images' content, and its first index in the fixed image.

    stopped: a velocity from a checkpoint, whose space it must be.
    """
    grid, content = fixed.grid, fixed.content
    if fixed.mask is None:
        content = np.r_[content, move_points(np.linalg.inv(matrix), moving.content)]
    low, high = index_box(grid, content, _MARGIN_IF_CUT_OFF if fixed.cut_off else _MARGIN)
    shape = np.array([fast_length(int(n)) for n in high - low])
    first = low - (shape - (high - low)) // 2
    if stopped is not None:
        first = np.rint(move_points(grid.to_index, stopped.grid.affine[:3, 3])).astype(int)
        shape = np.rint(stopped.grid.spacing * stopped.grid.shape / grid.spacing).astype(int)
    spacing = grid.spacing * 2 * math.pi / grid.longest_side
    image, dtype = fixed.image, PRECISIONS[options.precision]
    return Space(grid.window(first, shape), image.world, spacing, dtype, image.backend), first


def largest_box(grid: Grid) -> Shape:
    """Return the shape of the solver's grid, if the content fills the image."""
    low, high = index_box(grid, grid.corners, _MARGIN_IF_CUT_OFF)
    return tuple(fast_length(int(n)) for n in high - low)


def laid_on(grid: Grid, so_far: Mapping) -> Callable[[Volume, int, float | None], Volume]:
    """Return what resamples a moving image through the map, given `order` and `outside`."""
    if not so_far.deformations:
        return lambda volume, order, outside: regrid(volume, grid, so_far.matrix, order, outside)
    warp = so_far.warp(grid)
    return lambda volume, order, outside: resample(volume, warp, order, outside)


def make_scene(
    fixed: Subject, moving: Subject, so_far: Mapping, metric: str, space: Space, first: Array
) -> Scene:
    grid, shape, image = space.grid, np.array(space.grid.shape), moving.image
    reach = grid.finest_spacing * abs(np.linalg.det(so_far.matrix[:3, :3])) ** (1 / len(grid.axes))
    if reach > 1.5 * moving.grid.finest_spacing:
        image = blurred(image, 0.4 * reach)
    carried = laid_on(grid, so_far)

    def channels(volume: Volume, subject: Subject) -> Volume:
        # The paper's β is for intensities in [0, 1].
        block = volume.block / subject.peak if metric == "ssd" else volume.block
        return Volume(grid, space.world, block.astype(space.dtype, copy=False)[None])

    def mask_of(subject: Subject) -> Volume | None:
        block = (
            np.ones_like(subject.image.block) if subject.mask is None and subject.cut_off else None
        )
        return subject.mask if block is None else subject.image.holding(block)

    fixed_mask, moving_mask = mask_of(fixed), mask_of(moving)
    masks = [
        fixed_mask and windowed(fixed_mask, first, shape, outside=0),
        moving_mask and carried(moving_mask, 1, 0),
    ]
    masks = [mask and mask.holding(mask.block.astype(space.dtype, copy=False)) for mask in masks]
    return Scene(
        space,
        fixed.grid,
        channels(windowed(fixed.image, first, shape), fixed),
        channels(carried(image, 3, None if moving.cut_off else moving.background), moving),
        masks[0],
        masks[1],
        hiding=(fixed.mask is not None, moving.mask is not None),
    )
