"""`evaluate`: scores a map against label maps and landmarks."""

import numpy as np

from claire_py.errors import InputError
from claire_py.images.prepared import read_mask
from claire_py.io.landmarks import PointsLike, read_pairs
from claire_py.io.reading import ImageLike, open_single
from claire_py.results.maps_to_score import Scored, ScoredResult, open_scored
from claire_py.results.result import Result, unwrapped
from claire_py.results.scores import (
    LandmarkErrors,
    Overlap,
    Scores,
    determinant_figures,
    landmark_errors,
    overlap,
)
from claire_py.runtime.run import Listener, Run, called
from claire_py.runtime.world import Communicator


def evaluate(
    result: Result | ImageLike,
    *,
    labels: tuple[ImageLike, ImageLike] | None = None,
    landmarks: tuple[PointsLike, PointsLike] | None = None,
    mask: ImageLike | None = None,
    points_in: str | None = None,
    threads: int | None = None,
    progress: Listener | None = None,
    comm: Communicator = None,
) -> Scores:
    """Return the det J figures of a map, and the scores that the arguments allow.

    result: a result, its folder, or any tool's ITK displacement field.
    labels: the fixed and the moving label map. Gives Dice, error rates and surface distances.
    landmarks: the fixed and the moving points, as tables or arrays (n, 3) in RAS mm.
    points_in: "ras", "lps" or "voxels", for landmarks that do not say.
    mask: where to take the det J figures. Label maps are gathered on every rank.
    """
    with called(evaluate, locals(), ("result", "labels", "landmarks", "mask")) as run:
        scored = (
            ScoredResult(unwrapped(result))
            if isinstance(result, Result)
            else open_scored(result, run.world)
        )
        errors = None if landmarks is None else _of_landmarks(scored, landmarks, points_in, run)
        overlaps = None if labels is None else _of_labels(scored, *labels, run)
        inside = None
        if mask is not None:
            source = open_single(mask, scored.world, "mask", scored.fixed)
            inside = read_mask(source, "the fixed image", scored.fixed.grid, scored.world)
        scores = determinant_figures(scored.jacobian(), inside)
        if errors is not None:
            scores["landmarks"] = errors
        if overlaps is not None:
            scores["labels"] = overlaps
        return scores


def _of_landmarks(
    scored: Scored, tables: tuple[PointsLike, PointsLike], points_in: str | None, run: Run
) -> LandmarkErrors:
    grids = scored.fixed, scored.moving
    fixed, moving = read_pairs(tables, grids, points_in, run.world, run.warn)
    return landmark_errors(fixed, scored.mapped(fixed), moving)


def _of_labels(scored: Scored, fixed: ImageLike, moving: ImageLike, run: Run) -> Overlap:
    if scored.moving is None and isinstance(moving, np.ndarray):
        raise InputError(
            "a field does not say where the moving array lies; give a file or a nibabel image"
        )
    sources = (
        open_single(fixed, scored.world, "fixed label map", scored.fixed).label_map(),
        open_single(moving, scored.world, "moving label map", scored.moving).label_map(),
    )
    truth, found = scored.labels(*sources)
    for warning in sources[0].warnings + sources[1].warnings:
        run.warn(warning)
    return overlap(truth.whole(), found.whole(), truth.grid)
