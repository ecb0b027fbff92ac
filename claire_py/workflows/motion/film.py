"""`motion --deform`: fits each frame to the reference, and writes its result as it goes."""

import time
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array
from claire_py.groupwise.lattice import ControlLattice
from claire_py.groupwise.regression import Pull
from claire_py.images.prepared import PreparedImage
from claire_py.io.source import Source
from claire_py.maps.mapping import Mapping, resample
from claire_py.pose.verdict import ALIGNED, FAILED, UNCERTAIN
from claire_py.results.members import Member, Members
from claire_py.results.report.contents import MemberFigures, Report
from claire_py.runtime.dealing import in_waves, lanes_for
from claire_py.runtime.deputies import Deputies
from claire_py.runtime.run import Run
from claire_py.runtime.world import ALONE
from claire_py.stored import Json
from claire_py.workflows.cache import CacheEntry, RegistrationCache, as_entry
from claire_py.workflows.motion import sliding
from claire_py.workflows.motion.reference import (
    BYTES_OF_A_FRAME,
    POOR,
    Average,
    FilmReference,
    Frame,
    Placed,
    Target,
    build_reference,
    in_place,
)

_UNRELATED = 0.25  # A correlation that noise reaches.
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


def _stored_reference(found: FilmReference) -> CacheEntry:
    noted = {
        "usual": found.usual,
        "worst": found.worst,
        "members": {str(i): one.matrix.tolist() for i, one in found.members.items()},
    }
    modes = np.array([one.modes for one in found.members.values()])
    return as_entry(noted, average=np.array(found.average), variances=found.variances, modes=modes)


def _restored_reference(noted: Json, arrays: dict[str, Array]) -> FilmReference:
    matrices = cast(dict[str, list[list[float]]], noted["members"])
    members = zip(matrices.items(), arrays["modes"], strict=True)
    return FilmReference(
        Average(*arrays["average"]),
        arrays["variances"],
        cast(float, noted["usual"]),
        {int(i): Placed(np.array(matrix), modes) for (i, matrix), modes in members},
        cast(int, noted["worst"]),
    )


class FrameFitter:
    """All that is needed to correct any frame, in any process.

    sharp: the average for the diffeomorphic solver, if that is to be used.
    anchor: from the corrected frames' space to the average's. still: the frame that stays put.
    """

    def __init__(self, header: Source, reference: FilmReference, results: Members) -> None:
        self._header, self._reference, self._results = header, reference, results
        self.grid, self._backend = header.file_grid.grid, results.backend
        self.lattice, self._numbers = ControlLattice(self.grid), np.array(list(reference.members))
        self.sharp: Frame | None = None
        self.anchor: Mapping | None = None
        self.still: int | None = None

    def __getstate__(self) -> dict[str, object]:
        return {name: one for name, one in vars(self).items() if name not in ("_target", "_fixed")}

    def _target_of(self, frame: Frame) -> Target:
        reference = self._reference
        return Target(frame, self.lattice, reference.variances, reference.usual, self._backend)

    @cached_property
    def _target(self) -> Target:
        return self._target_of(self._reference.average.frame())

    @cached_property
    def _fixed(self) -> PreparedImage:
        assert self.sharp is not None
        return sliding.prepared(self.sharp, self.lattice, self._backend)

    def mapping(self, matrix: Array, modes: Array | None = None) -> Mapping:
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
        if min(pull.likeness, usual) < _UNRELATED:
            return UNCERTAIN, "the frames have too little in common to tell"
        return ALIGNED, ""

    def found(self, number: int, frame: Frame) -> _Found:
        """A frame that cannot be fitted takes the pose of a near one that could."""
        reference, members, lattice = self._reference, self._reference.members, self.lattice
        near = members[int(self._numbers[np.abs(self._numbers - number).argmin()])]
        if number in members and len(members) > 1:
            others = reference.average.without(in_place(frame, near, lattice, self._backend))
            fit = self._target_of(others.frame()).at(frame, near)
        else:
            fit = self._target.fit(frame, near.matrix)
        if (judged := self._judged(frame, fit.pull))[0] == FAILED:
            pose = lattice.rigid_part(lattice.moved(near.modes), np.ones(lattice.grid.shape))
            return _Found(self.mapping(near.matrix @ pose), fit.pull, *judged)
        if self.sharp is None:
            return _Found(self.mapping(fit.matrix, fit.modes), fit.pull, *judged)
        start = fit.matrix @ np.linalg.inv(members[reference.middle()].matrix)
        mapping = sliding.solved_map(
            self._fixed, sliding.prepared(frame, lattice, self._backend), start
        )
        moved = Frame(*sliding.through(frame, mapping).on_host(), False)
        pull = self._target_of(self.sharp).at(moved, Placed(np.eye(4), lattice.zeros())).pull
        return _Found(mapping, pull, *self._judged(frame, pull))

    def corrected(self, item: tuple[int, Array] | CorrectedFrame) -> CorrectedFrame:
        """Write a frame's result. item: its number and its voxels, unless it is done."""
        if isinstance(item, CorrectedFrame):
            return item
        began, number, raw = time.perf_counter(), item[0], Volume(self.grid, ALONE, item[1])
        frame, lattice = Frame.of(raw), self.lattice
        mapping, pull, verdict, reason = self.found(number, frame)
        confidence = pull.confidence(lattice.grid)
        if self.anchor is not None:
            confidence = resample(
                confidence, self.anchor.at_home().warp(lattice.grid), outside=None
            )
            mapping = mapping.following(self.anchor)
        mapping = self.mapping(np.eye(4)) if number == self.still else mapping
        ends = mapping.move(lattice.points)
        figures = MemberFigures(
            name=str(number),
            verdict=verdict,
            reason=reason,
            correlation=pull.likeness,
            deformation_mm=lattice.bending(ends, pull.evidence),
        )
        matrix = lattice.rigid_part(ends, pull.evidence) if mapping.deformations else mapping.matrix
        member = Member(
            figures, mapping, self._header.file_grid, self._header, raw, confidence, self.grid
        )
        more = {"rigid_matrix": matrix.tolist(), "blank": frame.blank}
        return CorrectedFrame.of(self._results.write(member, began, **more))


def frame_fitter(
    source: Source,
    still: int | None,
    results: Members,
    cache: RegistrationCache,
    run: Run,
    deputies: Deputies,
) -> FrameFitter:
    """still: the frame that stays put, if the mean shape is not to be kept."""
    lattice = ControlLattice(source.file_grid.grid)
    if not lattice.region.planar:
        sliding.solver_lanes(run, lattice.region.size)  # Refuses before any work.

    def built() -> CacheEntry:
        return _stored_reference(build_reference(source, lattice, run, deputies))

    def sharpened() -> CacheEntry:
        if not sliding.lattice_misses(source, reference, lattice, run):
            return as_entry({})
        average, to_it = sliding.sharp_average(source, reference, lattice, run)
        return as_entry({}, average=np.array(average), to_it=to_it)

    reference = _restored_reference(*cache.arrays(("reference",), built))
    fitter = FrameFitter(source.header(), reference, results)
    if not lattice.region.planar and (arrays := cache.arrays(("sharp average",), sharpened)[1]):
        fitter.sharp = Average(*arrays["average"]).frame()
        fitter.anchor = fitter.mapping(np.eye(4), arrays["to_it"])
    if still is not None:
        with run.world.together():
            found = fitter.found(still, Frame.of(source.frame(ALONE, still)))
            if found.verdict == FAILED:
                raise InputError(
                    f"frame {still} of {source.name} cannot stay put, as {found.reason}; "
                    "choose another --reference, or drop the option"
                )
        fitter.anchor, fitter.still = found.mapping.inverse(fitter.grid), still
    return fitter


def correct_frames(
    source: Source, fitter: FrameFitter, kept: Members | None, run: Run, deputies: Deputies
) -> list[CorrectedFrame]:
    """kept: the results that a stopped run has left."""

    def load(number: int) -> tuple[int, Array] | CorrectedFrame:
        if kept and (report := kept.kept(str(number))):
            return CorrectedFrame.of(report)
        return number, source.frame(ALONE, number).local

    size, count, solver = fitter.grid.size, source.frames, fitter.sharp is not None
    lanes = (
        sliding.solver_lanes(run, size) if solver else lanes_for(run.world, BYTES_OF_A_FRAME * size)
    )
    found, told, helpers = list[CorrectedFrame](), run.seconds, None if solver else deputies
    for one in in_waves(run.world, fitter.corrected, range(count), load, lanes, helpers):
        found.append(one)
        if run.seconds > told + _NEWS_EVERY or len(found) == count:
            told = run.seconds
            run.tell("frames", f"{len(found)} of {count}")
    return found
