"""Aligns all subjects linearly with a typical one, and finds those that cannot be."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from claire_py.advice import fitted
from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.options import Options
from claire_py.pair.judging import small_copy
from claire_py.pair.pair import ReadyPair
from claire_py.pair.subject import Subject
from claire_py.parallel.world import ALONE
from claire_py.pose.contest import Pose, StoredPose
from claire_py.results.verdict import ALIGNED, FAILED, Verdict
from claire_py.runtime.run import Run
from claire_py.stages.driver import run_stages
from claire_py.stages.rivals import Rivals
from claire_py.stages.stage import Job
from claire_py.stored import Json, rebuilt
from claire_py.study.ledger import Entry, Ledger
from claire_py.study.members import Member
from claire_py.study.teams import Teams

_MOST_REFERENCES, _JURY = 3, 2
# Voxels of the copies, in 2D and 3D, for the first hearing and for the second.
_CELLS = {"pose": {2: 300_000, 3: 100_000}, "closer pose": {2: 1_500_000, 3: 1_500_000}}


@dataclass(frozen=True)
class Posed:
    """matrix: from the reference to the subject. poses: its rivals. stages: for its report."""

    outcome: str = ALIGNED
    doubt: str = ""
    likeness: float = 0.0
    matrix: list[list[float]] = field(default_factory=np.eye(4).tolist)
    poses: list[StoredPose] = field(default_factory=list)
    stages: list[Json] = field(default_factory=list)

    def after(self, first: Array) -> "Posed":
        """Return it as seen from another space, which `first` takes to the reference's."""
        poses = map(Pose.restored, self.poses)
        moved = [replace(pose, matrix=pose.matrix @ first).stored() for pose in poses]
        return replace(self, matrix=(self.matrix @ first).tolist(), poses=moved)


def _registered(reference: Member, member: Member, teams: Teams, hearing: str) -> Entry:
    world = teams.world
    most = _CELLS[hearing][len(member.grid.grid.axes)]
    copies = [small_copy(one.subject(world, teams.backend), most) for one in (reference, member)]
    return world.shared(lambda both: _found(*both), [copies])[0]


def _found(reference: Subject, member: Subject) -> Entry:
    return asdict(search(reference, member, "affine")), {}


def search(reference: Subject, member: Subject, model: str) -> Posed:
    """Find the pose as `register` does, on one rank."""
    job = Job(Options(stages=("global", model)), Run(ALONE, backend=reference.image.backend))
    pair = ReadyPair(reference, member, job.run)
    try:
        matrix = run_stages(pair, job).matrix
    except InputError as error:
        return Posed(FAILED, fitted(str(error), ()))
    poses = job.records.last(Rivals).poses
    verdict = Verdict.of(pair.judge, list(map(Pose.restored, poses)), matrix, None)
    likeness = 1 - pair.judge.evidence(matrix).difference
    return Posed(
        verdict.finding[0],
        fitted(verdict.doubt, ()),
        likeness,
        matrix.tolist(),
        poses,
        job.records.entries(),
    )


def pose_all(
    members: list[Member], teams: Teams, ledger: Ledger, tell: Callable[[str], None]
) -> dict[Member, Posed]:
    """members: the most typical first. Those to leave out have the outcome `failed`."""
    done = set[Member]()

    def against(
        reference: Member, others: list[Member], hearing: str = "pose"
    ) -> dict[Member, Posed]:
        def posed(member: Member) -> Posed:
            key, world = (hearing, reference.stem, member.stem), teams.world
            return rebuilt(
                Posed,
                ledger.note(key, world, lambda: _registered(reference, member, teams, hearing)),
            )

        found = {}
        for member, pose in teams.each(posed, others):
            done.add(member)
            count = f"{min(len(done), len(members) - 1)} of {len(members) - 1}"
            tell(f"{count}, {member.stem} to {reference.stem}: {pose.outcome}")
            found[member] = pose
        return found

    def merit(poses: dict[Member, Posed]) -> tuple[int, float]:
        aligned = sum(pose.outcome == ALIGNED for pose in poses.values())
        return aligned, sum(pose.likeness for pose in poses.values())

    def others(reference: Member) -> list[Member]:
        return [one for one in members if one is not reference]

    heard = {}
    for reference in members[:_MOST_REFERENCES]:  # The reference may itself be the bad one.
        heard[reference] = against(reference, others(reference)[:_JURY])
        if merit(heard[reference])[0]:
            break
    reference = max(heard, key=lambda one: merit(heard[one]))
    poses = heard[reference] | against(reference, others(reference)[_JURY:])
    # Where few can be vouched for, doubt says little. Elsewhere it earns a second, closer hearing.
    if 2 * merit(poses)[0] >= len(poses):
        second = max(poses, key=lambda one: (poses[one].outcome == ALIGNED, poses[one].likeness))
        doubted = [one for one, pose in poses.items() if pose.outcome != ALIGNED]
        for member, pose in against(second, doubted, "closer pose").items():
            aligned = pose.outcome == ALIGNED
            through = np.array(poses[second].matrix)
            poses[member] = (
                pose.after(through) if aligned else replace(poses[member], outcome=FAILED)
            )
    return {reference: Posed(), **poses}
