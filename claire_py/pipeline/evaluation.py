"""Scores a result against label maps and landmarks."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, Grid, move_points
from claire_py.io.points import read_points
from claire_py.io.reading import ImageLike, open_single
from claire_py.parallel.volume import Volume
from claire_py.pipeline.result import Result, load
from claire_py.pipeline.run import running
from claire_py.pipeline.subject import read_mask
from claire_py.transport.mapping import jacobian, regrid

_MOST_LABELS = 20_000


def evaluate(
    result: Result | str | os.PathLike[str],
    *,
    labels: tuple[ImageLike, ImageLike] | None = None,
    landmarks: tuple[Any, Any] | None = None,
    mask: ImageLike | None = None,
    threads: int | None = None,
    comm: Any = None,
) -> dict[str, Any]:
    """Return det J figures of a result or its folder, and the scores that the arguments allow.

    labels: the fixed and the moving label map. Gives Dice, error rates and surface distances.
    landmarks: the fixed and the moving points, as tables or arrays (n, 3) in RAS mm.
    mask: where to take the det J figures. Label maps are gathered on every rank.
    """
    with running(comm, threads):
        result = result if isinstance(result, Result) else load(result, comm=comm)
        world, grid, scores = result._mapping.world, result._fixed.grid, {}
        if landmarks is not None:
            scores["landmarks"] = _landmark_errors(result, *landmarks)
        if labels is not None:
            fixed = open_single(labels[0], world, "fixed label map", result._fixed).frame(
                world, 0, None
            )
            moving = open_single(labels[1], world, "moving label map", result._moving)
            carried = next(result._carried(moving, labels=True, inverse=False))
            scores["labels"] = overlap(regrid(fixed, grid, order=0).whole(), carried.whole(), grid)
        inside = (
            None
            if mask is None
            else read_mask(
                open_single(mask, world, "mask", result._fixed), "the fixed image", grid, world
            )
        )
        return _determinant_figures(jacobian(result._warp()), inside) | scores


def _determinant_figures(det: Volume, mask: Volume | None) -> dict[str, Any]:
    values = det.block.ravel() if mask is None else det.block[mask.block > 0]
    logs = np.log(values.clip(1e-3))
    sums = [values.size, logs.sum(dtype=float), (logs * logs).sum(dtype=float), (values <= 0).sum()]
    count, total, squares, folded = det.world.sum(np.array(sums, float))
    low, high = det.holding(values).range()
    spread = float(np.sqrt(max(0, squares / count - (total / count) ** 2)))
    return {"det_min": low, "det_max": high, "folded_voxels": int(folded), "sd_log_det": spread}


def _landmark_errors(result: Result, *tables: Any) -> dict[str, Any]:
    fixed, moving = (
        read_points(Path(table), result._fixed.axial_plane).points
        if isinstance(table, str | os.PathLike)
        else np.array(table, float)
        for table in tables
    )
    if fixed.shape != moving.shape:
        raise InputError(
            f"there are {len(fixed)} fixed and {len(moving)} moving landmarks; give matching rows"
        )
    before, after = (
        np.linalg.norm(x - moving, axis=1)
        for x in (fixed, result.apply_to_points(fixed, inverse=True))
    )
    return {
        "count": len(after),
        "mean_before": float(before.mean()),
        "mean": float(after.mean()),
        "max": float(after.max()),
    }


def overlap(truth: Array, found: Array, grid: Grid) -> dict[str, Any]:
    """Return the figures of each label in `truth`, of their union, and the mean Dice."""
    names = np.unique(truth[truth != 0])
    if not 0 < len(names) <= _MOST_LABELS or (names % 1).any():
        raise InputError(
            f"the fixed label map has {len(names)} values besides 0; "
            "give one with whole-numbered regions"
        )
    places = [_places(image, names) for image in (truth, found)]
    each = {
        str(int(name)): _compare(a, b, truth.shape, grid)
        for name, a, b in zip(names, *places, strict=True)
    }
    union = _compare(np.flatnonzero(truth), np.flatnonzero(found), truth.shape, grid)
    return {
        "dice_mean": float(np.mean([figures["dice"] for figures in each.values()])),
        "union": union,
        "each": each,
    }


def _places(image: Array, names: Array) -> list[Array]:
    flat, filled = image.ravel(), np.flatnonzero(image)
    filled = filled[np.argsort(flat[filled], kind="stable")]
    starts, stops = (np.searchsorted(flat[filled], names, side) for side in ("left", "right"))
    return [filled[start:stop] for start, stop in zip(starts, stops, strict=True)]


def _surface(places: Array, shape: tuple[int, ...], grid: Grid) -> Array:
    from scipy.ndimage import binary_erosion

    indices = np.array(np.unravel_index(places, shape))
    corner = indices.min(1, keepdims=True)
    region = np.zeros(np.ptp(indices, axis=1) + 1, bool)
    region[tuple(indices - corner)] = True
    inner = binary_erosion(region[0])[None] if grid.planar else binary_erosion(region)
    return move_points(grid.affine, np.argwhere(region & ~inner) + corner.T)


def _compare(truth: Array, found: Array, shape: tuple[int, ...], grid: Grid) -> dict[str, Any]:
    from scipy.spatial import KDTree

    both = len(np.intersect1d(truth, found, assume_unique=True))
    mean = far = None
    if len(found):
        a, b = _surface(truth, shape, grid), _surface(found, shape, grid)
        distances = np.r_[KDTree(a).query(b)[0], KDTree(b).query(a)[0]]
        mean, far = float(distances.mean()), float(np.percentile(distances, 95))
    return {
        "dice": 2 * both / (len(truth) + len(found)),
        "false_positive_rate": (len(found) - both) / max(len(found), 1),
        "false_negative_rate": (len(truth) - both) / len(truth),
        "surface_distance_mean": mean,
        "surface_distance_95": far,
    }
