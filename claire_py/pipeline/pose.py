"""The stages that deal with the pose: its search, the shared view, and the verdict's rivals."""

from dataclasses import dataclass, field, replace

import numpy as np

from claire_py.geometry import Array, about
from claire_py.maps.mapping import Mapping
from claire_py.options import Options
from claire_py.pipeline.initial import InitialMap
from claire_py.pipeline.pair import Pair
from claire_py.pipeline.records import UNSTORED, Record, StageRecord
from claire_py.pose.certificate import bound
from claire_py.pose.evidence import SIGNIFICANT
from claire_py.pose.proposals import Proposal
from claire_py.pose.ranking import Pose, StoredPose
from claire_py.pose.search import PoseSearch, rival_poses
from claire_py.runtime.run import Run

_UNMOVED = Pose("", np.eye(4))


@dataclass(frozen=True, kw_only=True)
class StartRecord(Record):
    """pose: what the linear stages refine. tried: all poses, if all rotations had their chance."""

    pose: Pose = field(default=_UNMOVED, metadata=UNSTORED)
    tried: list[Pose] | None = field(default=None, metadata=UNSTORED)


@dataclass(frozen=True, kw_only=True)
class GlobalRecord(StartRecord, StageRecord):
    """route: the pose's source. score: its support. From `certified` on, all is of --certify."""

    route: str
    score: float
    searched_all_rotations: bool
    certified: bool = False
    distance: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    method: str | None = None
    iterations: int | None = None
    cuts: int | None = None
    changed_pose: bool | None = None
    same_pose: bool | None = None


@dataclass(frozen=True, kw_only=True)
class ViewRecord(Record):
    """view: the pose's matrix. A checkpoint without it is from a run that masked nothing."""

    view: list[list[float]] | None = None


@dataclass(frozen=True, kw_only=True)
class RivalsRecord(Record):
    poses: list[StoredPose]


def search(
    pair: Pair, so_far: Mapping, options: Options, initial: Array | None, run: Run
) -> tuple[Mapping, GlobalRecord]:
    """The global stage: the best pose among all rotations, scales and shifts."""
    began, poses = run.seconds, PoseSearch(pair, options, initial)
    pose, turned = poses.anywhere()
    record = GlobalRecord(
        stage="global",
        seconds=0.0,
        pose=pose,
        tried=poses.ranking.tried,
        route=pose.route,
        score=pose.support,
        searched_all_rotations=turned,
    )
    record = _certified(record, pair, poses, options, run) if options.certify else record
    pose = record.pose
    run.tell("global", f"pose found from the {pose.route}" + ", mirrored" * pose.mirrored)
    return replace(so_far, matrix=pose.matrix), replace(record, seconds=run.seconds - began)


def _certified(
    record: GlobalRecord, pair: Pair, poses: PoseSearch, options: Options, run: Run
) -> GlobalRecord:
    """The bound is on the atom model's distance, so its pose too is ranked by the blocks."""
    matcher, pose, (fixed, moving) = pair.matcher, record.pose, poses.moments.bodies(bound.VOXELS)
    run.tell("global", "bounding all poses, which takes up to some minutes")
    method = options.certify_method or "cells"
    matrix, found = bound.certified(fixed, moving, pose.matrix, method, run.world, run.backend)
    if not found.certified:
        run.warn(f"the global bound did not close; its gap is {found.gap:.0%}")
    if options.models[0] == "rigid":
        matrix = matrix @ about(fixed.centre, fixed.grid.scaling(1 / fixed.grid.growth(matrix)))
    poses.ranking.consider([Proposal("global bound", matrix)])
    best = poses.ranking.choice(options.mirror)
    changed = best.route == "global bound" and best.support >= SIGNIFICANT
    changed = changed and matcher.differ(pose.matrix, best.matrix)
    pose = best if changed else pose
    return replace(
        record,
        pose=pose,
        route=pose.route,
        score=pose.support,
        certified=found.certified,
        distance=found.value,
        lower_bound=found.lower_bound,
        gap=found.gap,
        method=method,
        iterations=found.cells,
        cuts=found.cuts,
        changed_pose=changed,
        same_pose=not matcher.differ(pose.matrix, matrix),
    )


def refine(
    pair: Pair, so_far: Mapping, options: Options, given: InitialMap, run: Run
) -> tuple[Mapping, StartRecord]:
    """Without the global stage: a pose near the user's matrix or landmarks, or the headers'."""
    if options.models:
        pose = PoseSearch(pair, options, given.matrix).nearby()
    else:
        pose = _UNMOVED if given.matrix is None else Pose("", given.matrix)
    if given.settles_pose:
        pose = replace(pose, route="landmarks")
        run.tell("start", "pose found from the landmarks")
    return replace(so_far, matrix=pose.matrix), StartRecord(pose=pose)


def fix_view(pair: Pair, so_far: Mapping) -> tuple[Mapping, ViewRecord]:
    """Note the pose under which later stages are limited to what both images show."""
    return so_far, ViewRecord(view=so_far.matrix.tolist())


def find_rivals(
    pair: Pair,
    so_far: Mapping,
    options: Options,
    tried: list[Pose] | None,
    view: list[list[float]] | None,
) -> tuple[Mapping, RivalsRecord]:
    """Keep the poses that the verdict will set beside the result; seek them if no stage has."""
    if tried is None:
        start = so_far.matrix if view is None else np.array(view)
        tried = rival_poses(pair.whole, options, so_far.matrix, start)
    return so_far, RivalsRecord(poses=[pose.stored() for pose in tried])
