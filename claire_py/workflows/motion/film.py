"""`motion --deform`: fits each frame to the reference, and writes its result as it goes."""

import time
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array
from claire_py.groupwise.lattice import ControlLattice
from claire_py.groupwise.octaves import octaves_of
from claire_py.groupwise.regression import Pull, pull_of
from claire_py.images.prepared import PreparedImage
from claire_py.io.source import Source
from claire_py.maps.mapping import Mapping, resample
from claire_py.pose.verdict import ALIGNED, FAILED, UNCERTAIN
from claire_py.results.members import Member, Members
from claire_py.results.report.contents import MemberFigures, Report
from claire_py.runtime.dealing import in_waves, lanes_for
from claire_py.runtime.run import Run
from claire_py.runtime.world import ALONE
from claire_py.stored import Json
from claire_py.workflows.cache import CacheEntry, RegistrationCache, as_entry
from claire_py.workflows.motion import sliding
from claire_py.workflows.motion.reference import (
    POOR,
    Average,
    Frame,
    Placed,
    Reference,
    Target,
    build_reference,
    in_place,
)

BYTES_OF_A_FRAME = 120
"""For each voxel, while it is fitted."""

_UNRELATED = 0.2  # A correlation that noise reaches.
_NEWS_EVERY = 2.0  # Seconds.


class CorrectedFrame(NamedTuple):
    """matrix: the rigid map that is nearest to its own. blank: it shows nothing."""

    figures: MemberFigures
    matrix: Array
    blank: bool

    @classmethod
    def of(cls, report: Report) -> "CorrectedFrame":
        return cls(
            report["member"], np.array(report.get("rigid_matrix")), bool(report.get("blank"))
        )


class _Found(NamedTuple):
    mapping: Mapping
    pull: Pull
    verdict: str
    reason: str


def _stored_reference(source: Source, lattice: ControlLattice, run: Run) -> CacheEntry:
    found = build_reference(source, lattice, run)
    noted = {
        "usual": found.usual,
        "bending": found.bending,
        "members": {str(i): one.matrix.tolist() for i, one in found.members.items()},
    }
    modes = np.array([one.modes for one in found.members.values()])
    return as_entry(noted, average=np.array(found.average), variances=found.variances, modes=modes)


def _restored_reference(noted: Json, arrays: dict[str, Array]) -> Reference:
    matrices = cast(dict[str, list[list[float]]], noted["members"])
    members = zip(matrices.items(), arrays["modes"], strict=True)
    return Reference(
        Average(*arrays["average"]),
        arrays["variances"],
        cast(float, noted["usual"]),
        {int(i): Placed(np.array(matrix), modes) for (i, matrix), modes in members},
        cast(float, noted["bending"]),
    )


class Film:
    """still: the frame that stays put, if the mean shape is not to be kept."""

    def __init__(
        self, source: Source, still: int | None, cache: RegistrationCache, run: Run
    ) -> None:
        self.source, self.still, self._run, self._backend = source, still, run, run.backend
        self.grid = source.file_grid.grid
        self.lattice = lattice = ControlLattice(self.grid)
        entry = cache.arrays(("reference",), lambda: _stored_reference(source, lattice, run))
        self._reference = reference = _restored_reference(*entry)
        self._numbers = np.array(list(reference.members))
        self._target = self._target_of(reference.average)
        self._lanes = lanes_for(run.world, BYTES_OF_A_FRAME * self.grid.size)
        self._sharp, self._anchor = None, None
        if sliding.may_slide(reference, lattice):
            self._lanes = sliding.solver_lanes(run, self.grid.size)

            def sharpened() -> CacheEntry:
                average, to_it = sliding.sharp_average(source, reference, lattice, run)
                return as_entry({}, average=np.array(average), to_it=to_it)

            arrays = cache.arrays(("sharp average",), sharpened)[1]
            self._sharp = Average(*arrays["average"])
            self._anchor = self._mapping(np.eye(4), arrays["to_it"])
        if still is not None:
            with run.world.together():
                found = self._found(still, Frame.of(source.frame(ALONE, still)))
                if found.verdict == FAILED:
                    raise InputError(
                        f"frame {still} of {source.name} cannot stay put, as {found.reason}; "
                        "choose another --reference, or drop the option"
                    )
            self._anchor = found.mapping.inverse(self.grid)

    def _target_of(self, average: Average) -> Target:
        octaves, reference = average.octaves(self.grid, self._backend), self._reference
        return Target(octaves, self.lattice, reference.variances, reference.usual)

    @cached_property
    def _fixed(self) -> PreparedImage:
        assert self._sharp is not None
        return sliding.prepared(self._sharp.frame(), self.lattice, self._backend)

    def _mapping(self, matrix: Array, modes: Array | None = None) -> Mapping:
        linear = Mapping(ALONE, self.grid, matrix, backend=self._backend)
        return linear if modes is None else linear.after(self.lattice.deformation(modes))

    def _judged(self, frame: Frame, pull: Pull) -> tuple[str, str]:
        usual = self._reference.usual
        if frame.blank:
            return FAILED, "it is blank"
        if pull.likeness < max(POOR**2 * usual, min(_UNRELATED, POOR * usual)):
            return FAILED, "it is unlike the other frames in any pose"
        if pull.likeness < POOR * usual:
            return UNCERTAIN, "it fits far worse than the other frames"
        if pull.likeness < _UNRELATED:
            return UNCERTAIN, "the frames have too little in common to tell"
        return ALIGNED, ""

    def _found(self, number: int, frame: Frame) -> _Found:
        """A frame that cannot be fitted takes the pose of a near one that could."""
        members, lattice, target = self._reference.members, self.lattice, self._target
        near = members[int(self._numbers[np.abs(self._numbers - number).argmin()])]
        if number in members and len(members) > 1:
            # Its own fit is centred already, and a new one would have to leave it out again.
            own = in_place(frame, near, lattice, self._backend)
            target = self._target_of(self._reference.average.without(own))
            fit = target.at(frame, near, self._backend)
        else:
            fit = target.fit(frame, near.matrix, self._backend)
        mapping, pull = self._mapping(fit.matrix, fit.modes), fit.pull
        if (judged := self._judged(frame, pull))[0] == FAILED:
            pose = lattice.rigid_part(lattice.moved(near.modes), np.ones(lattice.grid.shape))
            return _Found(self._mapping(near.matrix @ pose), pull, *judged)
        if self._sharp is not None:
            start = fit.matrix @ np.linalg.inv(members[self._reference.middle].matrix)
            moving = sliding.prepared(frame, lattice, self._backend)
            mapping = sliding.solved_map(self._fixed, moving, start)
            moved = octaves_of(
                self.grid, *sliding.through(frame, mapping).on_host(), self._backend, 1
            )
            pull = pull_of(self._sharp.octaves(self.grid, self._backend)[0], moved[0], lattice)
        return _Found(mapping, pull, *self._judged(frame, pull))

    def _written(self, number: int, raw: Volume, results: Members) -> CorrectedFrame:
        began, frame, lattice = time.perf_counter(), Frame.of(raw), self.lattice
        mapping, pull, verdict, reason = self._found(number, frame)
        confidence = pull.confidence(lattice.grid)
        if self._anchor is not None:
            back = self._anchor.at_home().warp(lattice.grid)
            confidence = resample(confidence, back, outside=None)
            mapping = mapping.following(self._anchor)
        mapping = self._mapping(np.eye(4)) if number == self.still else mapping
        ends = mapping.move(lattice.points)
        figures = MemberFigures(
            name=str(number),
            verdict=verdict,
            reason=reason,
            correlation=pull.likeness,
            deformation_mm=lattice.bending(ends, pull.evidence),
        )
        matrix = lattice.rigid_part(ends, pull.evidence) if mapping.deformations else mapping.matrix
        own = self.source.file_grid
        member = Member(figures, mapping, own, self.source, raw, confidence, self.grid)
        more = {"rigid_matrix": matrix.tolist(), "blank": frame.blank}
        return CorrectedFrame.of(results.write(member, began, **more))

    def correct_all(self, results: Members, resumed: bool) -> list[CorrectedFrame]:
        run, count = self._run, self.source.frames

        def load(number: int) -> tuple[int, Volume] | CorrectedFrame:
            if resumed and (report := results.kept(str(number))):
                return CorrectedFrame.of(report)
            return number, self.source.frame(ALONE, number)

        def corrected(item: tuple[int, Volume] | CorrectedFrame) -> CorrectedFrame:
            return item if isinstance(item, CorrectedFrame) else self._written(*item, results)

        found, told = list[CorrectedFrame](), run.seconds
        for one in in_waves(run.world, corrected, range(count), load, self._lanes):
            found.append(one)
            if run.seconds > told + _NEWS_EVERY or len(found) == count:
                told = run.seconds
                run.tell("frames", f"{len(found)} of {count}")
        return found
