"""The figures of a map: its det J, the overlap of labels, and the errors of landmarks."""

from typing import NotRequired, TypedDict

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, move_points

_MOST_LABELS = 20_000


class Region(TypedDict):
    """The surface distances are None if nothing was found."""

    dice: float
    false_positive_rate: float
    false_negative_rate: float
    surface_distance_mean: float | None
    surface_distance_95: float | None


class Overlap(TypedDict):
    dice_mean: float
    union: Region
    each: dict[str, Region]


class LandmarkErrors(TypedDict):
    count: int
    mean_before: float
    mean: float
    max: float


class Scores(TypedDict):
    det_min: float
    det_max: float
    folded_voxels: int
    sd_log_det: float
    landmarks: NotRequired[LandmarkErrors]
    labels: NotRequired[Overlap]


def determinant_figures(det: Volume, mask: Volume | None) -> Scores:
    values = det.local.ravel() if mask is None else det.local[mask.local > 0]
    logs = np.log(values.clip(1e-3))
    sums = [values.size, logs.sum(dtype=float), (logs * logs).sum(dtype=float), (values <= 0).sum()]
    count, total, squares, folded = det.world.sum(np.array(sums, float))
    low, high = det.holding(values).range()
    spread = float(np.sqrt(max(0, squares / count - (total / count) ** 2)))
    return {"det_min": low, "det_max": high, "folded_voxels": int(folded), "sd_log_det": spread}


def landmark_errors(fixed: Array, mapped: Array, moving: Array) -> LandmarkErrors:
    """mapped: where the map takes the fixed points."""
    before, after = (np.linalg.norm(x - moving, axis=1) for x in (fixed, mapped))
    return {
        "count": len(after),
        "mean_before": float(before.mean()),
        "mean": float(after.mean()),
        "max": float(after.max()),
    }


def overlap(truth: Array, found: Array, grid: Grid) -> Overlap:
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


def _compare(truth: Array, found: Array, shape: tuple[int, ...], grid: Grid) -> Region:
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
