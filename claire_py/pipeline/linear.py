"""The rigid, similarity and affine stages, each of which fits the model of its name."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from claire_py.geometry import Array, size_text
from claire_py.linear.measures import FORMULAS
from claire_py.maps.mapping import Mapping
from claire_py.options import Options
from claire_py.pipeline import rules
from claire_py.pipeline.pair import Pair
from claire_py.pipeline.records import UNSTORED, LevelTrace, OptimiserRecord
from claire_py.pose.evidence import SIGNIFICANT
from claire_py.pose.landmarks import LandmarkPairs
from claire_py.pose.matcher import BlockMatcher, RefinedPose
from claire_py.pose.moments import MomentPoses, from_headers
from claire_py.pose.ranking import PLAUSIBLE, Pose
from claire_py.runtime.run import Run

_MOST_DIFFERENCE_IF_ALIKE = 0.3  # A correlation of 0.85.
_ENOUGH_BEFORE_ANOTHER_STAGE = 60_000  # Voxels. The next stage refines the fit anyway.
_ENOUGH_BEFORE_A_DEFORMATION = 100_000  # Pixels. A volume's finest level has fewer along each side.
_SEED = 0.4  # Of the support. A similarity has less than an affine map, though it is right.
# Clicks are rough, so a fit may leave them so many times as far apart as its start did, and a share
# of the longest side more. That share is larger if the blocks support the fit.
_LANDMARK_GROWTH, _LANDMARK_SLACK = 1.5, {False: 0.01, True: 0.05}


@dataclass(frozen=True, kw_only=True)
class LinearRecord(OptimiserRecord):
    """start: how the pose was found. fitted_by: `metric`, or "blocks" if they overruled it.

    overruled: the fits that they did not accept.
    """

    metric: str
    start: str
    fitted_by: str | None = None
    overruled: Sequence[Array] = field(default=(), metadata=UNSTORED)


def fit(
    pair: Pair,
    so_far: Mapping,
    model: str,
    options: Options,
    pose: Pose,
    from_user: bool,
    landmarks: LandmarkPairs | None,
    run: Run,
) -> tuple[Mapping, LinearRecord]:
    """Coarse levels reach far, but may lose a pose that rests on detail. Then try the finest
    alone, by its edges if the metric is ours to choose; and then leave it to the blocks.
    Of two fits that stand, the blocks choose.

    pose: what the first linear stage started from. from_user: that is near the user's own.
    """
    start, matcher = so_far.matrix, pair.matcher
    first = model == options.models[0] and options.models[-1] == "affine" and not from_user
    seed = _seed(pair, start, pose, options.scalable) if first else start
    pair.require_overlap(start)
    began, metric = run.seconds, options.metric if options.metric in FORMULAS else "auto"
    thin, overruled = matcher.world.broadcast(matcher.thin(start)), list[Array]()
    everything, finest = len(pair.aligner.fixed) - 1, _finest_level(pair, model, options)
    tries = (metric, everything, seed), ("ngf" if metric == "auto" else metric, 0, start)
    standing: list[tuple[float, Array, LinearRecord]] = []
    for measure, coarsest, origin in tries:
        matrix, record = _descend(pair, model, measure, coarsest, finest, origin, thin, run)
        strays = landmarks is not None and _leaves(landmarks, matcher, start, matrix)
        if strays or not _credible(matcher, start, matrix, metric == "auto"):
            overruled += [] if strays else [matrix]
            against = "the landmarks" if strays else "matched image blocks"
            run.tell(model, f"{against} contradict the fit by {record.metric}")
            continue
        standing.append((support := matcher.evidence(matrix).support, matrix, record))
        if not rules.fit_in_doubt(matcher.evidence(start).support, support):
            break
    if standing:
        _, matrix, record = max(standing, key=lambda entry: entry[0])
    else:
        matrix, record = start, replace(record, fitted_by="blocks", converged=True)
        if (evidence := matcher.evidence(start)).support >= SIGNIFICANT:
            scale = evidence.scales.index(evidence.strongest)
            refined = matcher.refined(RefinedPose(start), model, scale, len(matcher.scales))
            matrix = matcher.world.broadcast(refined.matrix)
    record = replace(record, start=pose.route, overruled=overruled, seconds=run.seconds - began)
    return replace(so_far, matrix=matrix), record


def _level(pair: Pair, voxels: int) -> int:
    return pair.aligner.fixed.index(pair.aligner.level_near(voxels))


def _finest_level(pair: Pair, model: str, options: Options) -> int:
    if model != options.models[-1]:
        return _level(pair, _ENOUGH_BEFORE_ANOTHER_STAGE)
    rough = options.deforms and pair.fixed.grid.planar
    return _level(pair, _ENOUGH_BEFORE_A_DEFORMATION) if rough else 0


def _seed(pair: Pair, matrix: Array, pose: Pose, scalable: bool) -> Array:
    """Return where the first fit to the intensities should start.

    It has many shallow minima, and finds a better one from its own coarse similarity than from
    the blocks' affine map, if that similarity is the same pose.
    """
    if pair is not pair.whole or pose.mirrored or not pose.reaches(PLAUSIBLE):
        return matrix
    near = MomentPoses(pair, scalable).near(from_headers(*pair.images))[0].matrix
    same = not pair.matcher.differ(matrix, near)
    return near if same and pair.matcher.evidence(near).support > _SEED * pose.support else matrix


def _leaves(landmarks: LandmarkPairs, matcher: BlockMatcher, start: Array, fitted: Array) -> bool:
    slack = _LANDMARK_SLACK[matcher.evidence(fitted).support >= SIGNIFICANT]
    most = _LANDMARK_GROWTH * landmarks.error(start) + slack * matcher.fixed.grid.longest_side
    return matcher.world.broadcast(landmarks.error(fitted) > most)


def _descend(
    pair: Pair,
    model: str,
    metric: str,
    coarsest: int,
    finest: int,
    matrix: Array,
    thin: Array | None,
    run: Run,
) -> tuple[Array, LinearRecord]:
    """coarsest, finest: the numbers of levels. At least one level is fitted."""
    levels, traces, chosen = pair.aligner.fixed, list[LevelTrace](), metric.replace("auto", "mi")
    middle = _level(pair, _ENOUGH_BEFORE_ANOTHER_STAGE)
    if metric == "ngf":  # Coarse images have few edges.
        coarsest = min(coarsest, middle)
    for number in range(coarsest, min(coarsest, finest) - 1, -1):
        may_change = metric == "auto" and model == "affine" and number == min(coarsest, middle - 1)
        if may_change and _alike(pair, matrix):
            chosen = "ncc"
        found = pair.aligner.fit(model, chosen, matrix, levels[number], thin)
        matrix, shape, steps = found.matrix, levels[number].grid.shape, len(found.values) - 1
        run.tell(model, f"{size_text(shape)}: {chosen} {found.value:.5g} after {steps} steps")
        if found.overlap:
            traces.append({"shape": list(shape), "objective": found.values, "steps": steps})
    return matrix, LinearRecord(
        stage=model,
        seconds=0.0,
        levels=traces,
        converged=found.converged,
        metric=chosen,
        start="",
        fitted_by=chosen,
    )


def _credible(matcher: BlockMatcher, start: Array, fitted: Array, chosen_for_user: bool) -> bool:
    """A fit must keep the start's support. With none to go by, it must not crush the image,
    nor leave the start far behind unless outlines match or the user chose the metric.
    """
    before, after = (matcher.evidence(matrix).support for matrix in (start, fitted))
    if (stands := rules.fit_by_support(before, after)) is not None:
        return stands
    strays = chosen_for_user and matcher.differ(start, fitted)
    strays = strays and matcher.by_outlines().evidence(fitted).support < SIGNIFICANT
    stretches = np.linalg.svdvals(np.linalg.solve(start, fitted)[:3, :3])
    return rules.fit_without_support(stretches.tolist(), strays)


def _alike(pair: Pair, matrix: Array) -> bool:
    """Correlation aligns such images better; inside a mask, it follows a few bright voxels."""
    if pair.fixed.mask is not None or pair.moving.mask is not None:
        return False
    return pair.agreement(matrix).squared_difference < _MOST_DIFFERENCE_IF_ALIKE
