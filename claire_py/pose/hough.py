"""A Hough transform for poses: each block votes for all the places that resemble it."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from claire_py.fields.smoothing import box_sums, gaussian
from claire_py.geometry import Array, Grid, about, homogeneous, move_points, rotation
from claire_py.kernels.tallies import cast_votes, district_odds, energies, leaders, shifted_sums
from claire_py.pose.blocks import LEAST_TRUSTED, Blocks
from claire_py.pose.features import MatchingImage

_FEWEST_VOTERS, _MOST_PRODUCTS = 16, 8e9  # In a large image, fewer blocks vote, to save time.
_PEAKS = 2  # The second is for a pattern that repeats.
_SHARPNESS = 15.0  # Less than a refined match has, since the turn is only roughly right.
_DISTRICT = 2  # Cells along each axis that share their votes.
# They fill the gaps between the rotations and scales that are tried.
_TURNS = {2: np.radians([0, -4, 4, -8, 8]), 3: np.radians([0, -9, 9])}
_GROWTHS = {2: (1, 0.93, 1.075, 0.865, 1.155), 3: (1, 0.9, 1.11)}
_VOTE_SPREAD = 0.6  # Districts, since a voter's place is known no better.


class HoughSettings(NamedTuple):
    """voters: the most blocks, of which the strongest vote. cells: the most in the other image.
    overhang: how far outside of it the voters' middle may lie, over their own spread.
    """

    voters: int
    cells: int
    overhang: float


class HoughPeak(NamedTuple):
    matrix: Array
    votes: float


def around(blocks: Blocks, other: MatchingImage, matrix: Array) -> Grid:
    """Return the part of the blocks' lattice that holds the other image."""
    lattice = blocks.lattice
    to_index = lattice.to_index @ np.linalg.inv(matrix)
    # Not `move_points`, since the extremes of long rows are found far faster than of columns.
    indices = to_index[:3, :3] @ other.hull.T + to_index[:3, 3:]
    margin = np.array(blocks.sides) // 3
    first, end = np.floor(indices.min(1)) - margin, np.ceil(indices.max(1)) + 1 + margin
    shape = np.maximum(end - first, np.add(blocks.sides, _DISTRICT))
    if lattice.planar:
        first[0], shape[0] = 0, 1
    return lattice.window(first, shape)


def _votes(blocks: Blocks, voters: Array, other: MatchingImage, matrix: Array, grid: Grid) -> Array:
    """Return each voter's log odds for each district, less their mean, so that chance sums to 0."""
    there = blocks.structure_of(other, matrix, grid)
    window = np.subtract(grid.shape, blocks.sides) + 1
    steps, parts = np.where(window > 1, _DISTRICT, 1), blocks.parts
    chosen = parts.edges[voters], parts.shade[voters]
    boxes, least = box_sums(energies(*there), blocks.sides), LEAST_TRUSTED * math.prod(blocks.sides)
    odds, covered = district_odds(there[:2], chosen, boxes, least, steps, _SHARPNESS)
    return cast_votes(gaussian(odds, _VOTE_SPREAD), covered)


@functools.lru_cache(maxsize=8)
def _adjustments(lattice: Grid, scalable: bool) -> Array:
    """Return turns and growths too small to spoil a block's match, but not the blocks' accord."""
    dimension, directions = len(lattice.axes), lattice.directions.T
    pivots = directions[: 1 if lattice.planar else 3]
    angles = itertools.product(_TURNS[dimension], repeat=len(pivots))
    turns = [rotation(np.array(some) @ pivots) for some in angles]
    growths = _GROWTHS[dimension] if scalable else (1,)
    return np.array([turn @ lattice.scaling(growth) for growth in growths for turn in turns])


def hough_peaks(
    blocks: Blocks, other: MatchingImage, matrix: Array, scalable: bool, settings: HoughSettings
) -> list[HoughPeak]:
    """Return the best maps that turn about as `matrix` does, at any shift."""
    grid = around(blocks, other, matrix)
    products_each = grid.size * (blocks.parts.edges[0].size + blocks.parts.shade[0].size)
    count = np.clip(_MOST_PRODUCTS // products_each, _FEWEST_VOTERS, settings.voters)
    voters = np.argsort(-blocks.strengths, kind="stable")[: int(count)]
    votes = _votes(blocks, voters, other, matrix, grid)
    steps = np.where(np.array(grid.shape) > 1, _DISTRICT, 1)
    districts = grid.affine @ homogeneous(np.diag(steps), (np.add(blocks.sides, steps) - 2) / 2)
    # Each map is a place for the voters' middle, and an adjustment that lays them out around it.
    centres, adjustments = blocks.centres[voters], _adjustments(blocks.lattice, scalable)
    middle, to_district = centres.mean(0), np.linalg.inv(districts[:3, :3])
    layouts = np.rint((centres - middle) @ (to_district @ adjustments).swapaxes(1, 2)).astype(int)
    beyond = (settings.overhang * np.abs(layouts).max((0, 1))).astype(int)
    tallies = shifted_sums(votes, layouts - beyond, tuple(votes.shape[1:] + 2 * beyond))
    (best, layout_at), voted = leaders(tallies), list[HoughPeak]()
    while len(voted) < _PEAKS and best.max() > 0:
        place = tuple(map(int, np.unravel_index(best.argmax(), best.shape)))
        adjusted = about(middle, adjustments[layout_at(place)])
        shift = homogeneous(shift=move_points(districts, place - beyond) - middle)
        voted.append(HoughPeak(matrix @ shift @ adjusted, float(best[place])))
        best[tuple(slice(max(0, i - 2), i + 3) for i in place)] = 0
    return voted
