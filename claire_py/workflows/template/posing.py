"""Aligns all subjects linearly with a typical one, and finds those that cannot be."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from claire_py.advice import fitted
from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.images.prepared import PreparedImage, small_copy
from claire_py.options import Options
from claire_py.pipeline.driver import run_stages
from claire_py.pipeline.pair import PreparedPair
from claire_py.pipeline.pose import RivalsRecord
from claire_py.pose.ranking import Pose, StoredPose
from claire_py.pose.verdict import ALIGNED, FAILED, Verdict
from claire_py.runtime.run import Run
from claire_py.runtime.world import ALONE
from claire_py.stored import Json, rebuilt
from claire_py.workflows.cache import CacheEntry, RegistrationCache
from claire_py.workflows.template.groups import RankGroups
from claire_py.workflows.template.subjects import Subject

_MOST_REFERENCES, _SAMPLED = 3, 2
# Voxels of the copies, in 2D and 3D, for the first attempt and for the second.
_CELLS = {"pose": {2: 300_000, 3: 100_000}, "closer pose": {2: 1_500_000, 3: 1_500_000}}


@dataclass(frozen=True)
class SubjectPose:
    """matrix: from the reference to the subject. poses: its rivals. stages: for its report."""

    outcome: str = ALIGNED
    doubt: str = ""
    likeness: float = 0.0
    matrix: list[list[float]] = field(default_factory=np.eye(4).tolist)
    poses: list[StoredPose] = field(default_factory=list)
    stages: list[Json] = field(default_factory=list)

    def after(self, first: Array) -> "SubjectPose":
        """Return it as seen from another space, which `first` takes to the reference's."""
        poses = map(Pose.restored, self.poses)
        moved = [replace(pose, matrix=pose.matrix @ first).stored() for pose in poses]
        return replace(self, matrix=(self.matrix @ first).tolist(), poses=moved)


def _registered(
    reference: Subject, subject: Subject, stages: Sequence[str], groups: RankGroups, attempt: str
) -> CacheEntry:
    world = groups.world
    most = _CELLS[attempt][len(subject.grid.grid.axes)]
    copies = [small_copy(one.prepared(world, groups.backend), most) for one in (reference, subject)]
    return world.shared(lambda both: (asdict(search(both[0], both[1], stages)), {}), [copies])[0]


def search(reference: PreparedImage, subject: PreparedImage, stages: Sequence[str]) -> SubjectPose:
    """Find the pose as `register` does, on one rank."""
    run = Run(ALONE, backend=reference.image.backend)
    pair = PreparedPair(reference, subject, run)
    try:
        mapping, records, _ = run_stages(pair, Options(stages=stages), run)
    except InputError as error:
        return SubjectPose(FAILED, fitted(str(error), ()))
    matrix, poses = mapping.matrix, records.of(RivalsRecord)[0].poses
    verdict = Verdict.of(pair.matcher, list(map(Pose.restored, poses)), matrix, None)
    likeness = 1 - pair.matcher.evidence(matrix).difference
    return SubjectPose(
        verdict.outcome,
        fitted(verdict.doubt, ()),
        likeness,
        matrix.tolist(),
        poses,
        records.entries(),
    )


def pose_all(
    subjects: list[Subject],
    stages: Sequence[str],
    groups: RankGroups,
    cache: RegistrationCache,
    tell: Callable[[str], None],
) -> dict[Subject, SubjectPose]:
    """subjects: the most typical first. Those to leave out have the outcome `failed`."""
    if not stages:
        return dict.fromkeys(subjects, SubjectPose())
    done = set[Subject]()

    def against(
        reference: Subject, others: list[Subject], attempt: str = "pose"
    ) -> dict[Subject, SubjectPose]:
        def posed(subject: Subject) -> SubjectPose:
            key, world = (attempt, reference.stem, subject.stem), groups.world
            find = functools.partial(_registered, reference, subject, stages, groups, attempt)
            return rebuilt(SubjectPose, cache.note(key, world, find))

        found = {}
        for subject, pose in groups.each(posed, others):
            done.add(subject)
            count = f"{min(len(done), len(subjects) - 1)} of {len(subjects) - 1}"
            tell(f"{count}, {subject.stem} to {reference.stem}: {pose.outcome}")
            found[subject] = pose
        return found

    def merit(poses: dict[Subject, SubjectPose]) -> tuple[int, float]:
        aligned = sum(pose.outcome == ALIGNED for pose in poses.values())
        return aligned, sum(pose.likeness for pose in poses.values())

    def others(reference: Subject) -> list[Subject]:
        return [one for one in subjects if one is not reference]

    found_by = {}
    for reference in subjects[:_MOST_REFERENCES]:  # The reference may itself be the bad one.
        found_by[reference] = against(reference, others(reference)[:_SAMPLED])
        if merit(found_by[reference])[0]:
            break
    reference = max(found_by, key=lambda one: merit(found_by[one]))
    poses = found_by[reference] | against(reference, others(reference)[_SAMPLED:])
    # Where few can be vouched for, doubt says little. Elsewhere it earns a second, closer attempt.
    if 2 * merit(poses)[0] >= len(poses):
        second = max(poses, key=lambda one: (poses[one].outcome == ALIGNED, poses[one].likeness))
        doubted = [one for one, pose in poses.items() if pose.outcome != ALIGNED]
        for subject, pose in against(second, doubted, "closer pose").items():
            aligned = pose.outcome == ALIGNED
            through = np.array(poses[second].matrix)
            poses[subject] = (
                pose.after(through) if aligned else replace(poses[subject], outcome=FAILED)
            )
    return {reference: SubjectPose(), **poses}
