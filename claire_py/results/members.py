"""The result of one section of a stack, or of one frame of a film."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import FileGrid, Grid
from claire_py.images.sampling import warped_image
from claire_py.io.source import Source
from claire_py.kernels import threads
from claire_py.kernels.backend import Backend
from claire_py.maps.mapping import Mapping, jacobian
from claire_py.pose.verdict import ALIGNED, UNCERTAIN, doubt_in_words
from claire_py.results.finished import Registration
from claire_py.results.folders import write_report
from claire_py.results.outputs import Outputs
from claire_py.results.ownership import OF_RESULT, owned, report_in
from claire_py.results.report.contents import MemberFigures, Report, provenance
from claire_py.results.saving import write_files
from claire_py.runtime.world import ALONE
from claire_py.stored import Json

_NO_PAGE = "report"  # The whole's page shows them all.


class Member(NamedTuple):
    """image: on its own grid. confidence: in the fixed space. surveyed: where det J is taken."""

    figures: MemberFigures
    mapping: Mapping
    fixed: FileGrid
    source: Source
    image: Volume | Source
    confidence: Volume
    surveyed: Grid


@dataclass(frozen=True)
class Members:
    """folder: holds a result for each. whole: the name of the image that they make up."""

    folder: Path
    outputs: Outputs
    identity: Json
    whole: str
    backend: Backend

    @staticmethod
    def outputs_of(save: object, usual: tuple[str, ...]) -> Outputs:
        """There is no one fixed image to carry back, and no page."""
        outputs = Outputs.of("nii.gz", cast(str | None, save) or usual)
        return outputs.without(_NO_PAGE).without("inverse_warped")

    def kept(self, name: str) -> Report | None:
        """Return the report of a result that a stopped run has left whole."""
        if owned(place := self.folder / name, OF_RESULT) != set(self.outputs.names):
            return None
        return cast(Report, report_in(place))

    def write(self, member: Member, began: float, **more: object) -> Report:
        """began: when work on it did. more: further entries of its report."""
        mapping, figures = member.mapping, member.figures
        det = jacobian(mapping.warp(member.surveyed), mapping.matrix)
        low, high = det.range()
        sign = np.sign(np.linalg.det(mapping.matrix))
        folded = int((sign * det.local <= 0).sum()) if min(sign * low, sign * high) <= 0 else 0
        if folded and figures["verdict"] == ALIGNED:
            figures = figures | {"verdict": UNCERTAIN, "reason": "its map folds"}
        doubt = doubt_in_words(figures["verdict"], figures["reason"])
        report = {
            **provenance(),
            "verdict": doubt or "it is aligned with the others, and the map has no folds",
            "looks_aligned": not doubt,
            "member": figures,
            "det_min": low,
            "det_max": high,
            "folded_voxels": folded,
            "warnings": [doubt] * bool(doubt),
            "fixed": self.whole,
            "moving": member.source.name,
            "seconds": time.perf_counter() - began,
            "threads": threads.count(),
            "device": self.backend.name,
            "identity": self.identity,
            "stages": [],
            **more,
        }
        finished = Registration(
            mapping, member.fixed, member.source.file_grid, cast(Report, report), member.image
        )
        finished.confidence, place = member.confidence, self.folder / figures["name"]
        if "warped" not in self.outputs.stems:
            finished.warped = None
        elif isinstance(image := member.image, Volume):
            finished.warped = warped_image(image.on(mapping.backend), mapping.on_region(), None)
        written = write_files(finished, place, self.outputs)
        write_report(place, ALONE, written, self.outputs.names[:-1])
        return written
