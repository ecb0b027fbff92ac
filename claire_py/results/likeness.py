"""Where the anatomy is, and a few figures by which the subjects of a study can be compared."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, move_points
from claire_py.images.intensities import window_of

_SAMPLE = 100_000
_CONTENT = 0.1  # Of the range, away from the background.
_CORE = 1 / 10  # Of the content's size: a width that only its bulk fills.
_SHARPNESS = 40
_FAINT, _ENDS = 30, (3, 97)  # Percentiles.


class Likeness(TypedDict):
    """correlation, deformation_mm: over the fixed image's content.

    extent: the size of the warped image's content, over that of the fixed image's.
    volume_ratio: by which the linear map scales. voxel_mm: of the grid that they are from.
    """

    correlation: float
    extent: float
    deformation_mm: float
    volume_ratio: float
    voxel_mm: float


@dataclass(frozen=True)
class Sketch:
    """Every few voxels of an image, on every rank, from 0 to about 1."""

    grid: Grid
    values: Array
    background: float

    @cached_property
    def content(self) -> Array:
        return np.abs(self.values - self.background) > _CONTENT


Windows = tuple[tuple[float, float], tuple[float, float]]
"""The values that are black and white, in the fixed image and in the moving one."""


def _sketch(thin: Volume, own: Volume) -> tuple[Sketch, tuple[float, float]]:
    """own: the same image on its own grid, whose faces show its background."""
    low, top = window_of(own.local)[:2]
    values, whole = (np.nan_to_num((v.local - low) / (top - low or 1)) for v in (thin, own))
    faces = np.concatenate([whole.take([0, -1], axis).ravel() for axis in own.grid.axes])
    return Sketch(thin.grid, values.clip(-1, 3), float(np.median(faces))), (low, top)


def sketched(
    fixed: Volume, warped: Volume, moving: Volume
) -> tuple[tuple[Sketch, Sketch], Windows]:
    here, there, own = (image.thinned(_SAMPLE) for image in (fixed, warped, moving))
    (first, window), (second, other) = _sketch(here, here), _sketch(there, own)
    return (first, second), (window, other)


def _core(image: Sketch, content: Array) -> Array:
    """Return the middle of the most solid part, which a neck or a stalk does not pull away."""
    grid, contrast = image.grid, np.abs(image.values - image.background)
    content = content & (contrast >= np.percentile(contrast[content], _FAINT))
    size = (content.sum() * grid.spacing[grid.axes].prod()) ** (1 / len(grid.axes))
    depth = content.astype(np.float32)
    for axis in grid.axes:
        places = np.arange(grid.shape[axis]) * grid.spacing[axis] / (_CORE * size)
        weights = np.exp(-0.5 * np.subtract.outer(places, places) ** 2, dtype=np.float32)
        depth = np.moveaxis(np.tensordot(weights, depth, (1, axis)), 0, axis)
    return np.average(
        np.argwhere(content), 0, (depth[content] / depth[content].max()) ** _SHARPNESS
    )


def anatomy_in(grid: Grid, fixed: Sketch, warped: Sketch) -> tuple[Array, Array]:
    """Return, as indices of the grid, the middle of the anatomy and the ends of what both show.

    The middle is the fixed image's, and so the same for all subjects, if this one reaches it.
    """
    choices = fixed.content & warped.content, fixed.content, np.ones_like(fixed.content)
    shared, own = (next(filter(np.any, choices[first:])) for first in (0, 1))
    ends, middle = np.percentile(np.argwhere(shared), _ENDS, 0), _core(fixed, own)
    if ((middle < ends[0] - 1) | (middle > ends[1] + 1)).any():
        middle = _core(fixed, shared)
    found = move_points(grid.to_index @ fixed.grid.affine, np.vstack([middle, ends]))
    found = np.rint(found).clip(0, np.array(grid.shape) - 1).astype(int)
    return found[0], found[1:]


def likeness_of(fixed: Sketch, warped: Sketch, warp: Volume, matrix: Array) -> Likeness:
    inside = fixed.content | (not fixed.content.any())
    here, there = fixed.values[inside], warped.values[inside]
    nodes = move_points(fixed.grid.affine, np.argwhere(inside))
    bent = nodes + warp.thinned(_SAMPLE).local[:, inside].T - move_points(matrix, nodes)
    return {
        "correlation": float(np.corrcoef(here, there)[0, 1]) if there.std() * here.std() else 0.0,
        "extent": float(warped.content.sum() / inside.sum()),
        "deformation_mm": float(np.linalg.norm(bent, axis=1).mean()),
        "volume_ratio": warp.grid.growth(matrix) ** len(warp.grid.axes),
        "voxel_mm": warp.grid.finest_spacing,
    }
