"""Small parts of a large image at full resolution, which its slices are too coarse to show."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from claire_py import boxes
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Box, Grid, move_points
from claire_py.images.sampling import Sampling
from claire_py.large import streams
from claire_py.large.coarse import LargePair
from claire_py.maps.mapping import Mapping
from claire_py.results.likeness import Sketch, Windows
from claire_py.results.report.facing import Facing
from claire_py.results.report.pictures import Plane, greys
from claire_py.results.report.slices import PIXELS
from claire_py.runtime.world import ALONE

_SIDE, _PARTS = 256, 2  # Pixels; and the parts of the anatomy along each axis that get a crop.

CropReader = Callable[[Box], Sequence[Array]]
"""Gives a box of the fixed image, and of the warped one. All ranks call it together."""


def of_volumes(fixed: Volume, warped: Volume) -> CropReader:
    def read(box: Box) -> list[Array]:
        picks = [np.arange(side.start, side.stop) for side in box]
        return [image.picked(picks).local for image in (fixed, warped)]

    return read


def of_files(large: LargePair, mapping: Mapping) -> CropReader:
    (fixed, moving), world = large.sources, mapping.world
    whole = mapping.replicated().composite()
    warped = streams.carried(whole, moving, fixed.file_grid, Sampling(), world, grey=True)

    def read(box: Box) -> list[Array]:
        with world.together():
            return [fixed.grey(ALONE, box).local, *warped.make(box)]

    return read


def _busiest(fixed: Sketch, warped: Sketch) -> list[Array]:
    """Return the point of the world with the most structure, in each part of the anatomy."""
    grid, shared = fixed.grid, fixed.content & warped.content
    nodes = np.argwhere(shared if shared.any() else np.ones_like(shared))
    axes = [axis for axis in grid.axes if grid.shape[axis] > 1]
    slopes = sum(np.abs(np.gradient(fixed.values, axis=axis)) for axis in axes) * shared
    # Near its middle, or each part's best would lie on the outline.
    low, high, found = nodes.min(0), nodes.max(0) + 1, []
    for part in itertools.product(range(_PARTS), repeat=2):
        centre = low + (high - low) * (0.5, *((np.array(part) + 1) / (_PARTS + 1)))
        nearness = np.exp(-np.sum((2 * _PARTS * (nodes - centre) / (high - low)) ** 2, 1) * 4)
        found.append(nodes[((slopes[tuple(nodes.T)] + 1e-3) * nearness).argmax()])
    return [move_points(grid.affine, node) for node in found]


def is_worth_cropping(grid: Grid) -> bool:
    return max(grid.shape) > PIXELS[len(grid.axes)]


def crops(
    grid: Grid, read: CropReader, sketches: Sequence[Sketch], windows: Windows, facing: Facing
) -> list[Plane]:
    """grid: the fixed image's full one. The crops lie across its coarsest axis."""
    axis, planes = 0 if grid.planar else int(grid.spacing.round(9).argmax()), []
    shape = np.where(np.arange(3) == axis, 1, np.minimum(grid.shape, _SIDE))
    for point in _busiest(*sketches):
        first = np.rint(move_points(grid.to_index, point) - (shape - 1) / 2)
        first = first.clip(0, grid.shape - shape)
        both = zip(read(box := boxes.box_of(first, first + shape)), windows, strict=True)
        here, there = (facing.flat(greys(values, window), axis) for values, window in both)
        part = grid.part(box)
        layers = {"fixed": here, "after": there}
        planes.append(Plane(layers, facing.aspect(part, axis), facing.sides(part, axis)))
    return planes
