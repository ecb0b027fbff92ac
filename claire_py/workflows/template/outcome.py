"""Reviews and saves each subject's map to the template."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.images.prepared import PreparedImage
from claire_py.pipeline.model import ModelRecord
from claire_py.pipeline.pair import PreparedPair
from claire_py.pipeline.pose import RivalsRecord
from claire_py.pipeline.records import Record, Records
from claire_py.pose.ranking import Pose, StoredPose, strongest
from claire_py.pose.verdict import ALIGNED
from claire_py.results.folders import write_report
from claire_py.results.outputs import Outputs
from claire_py.results.report.contents import SubjectFigures, SummaryRow
from claire_py.results.report.viewer import glance
from claire_py.results.review import InputImage, conclude
from claire_py.results.saving import write_files
from claire_py.results.summary import row_of
from claire_py.runtime.run import Run
from claire_py.stored import Json
from claire_py.workflows.template.posing import SubjectPose
from claire_py.workflows.template.rounds import MODEL, TemplateRounds
from claire_py.workflows.template.subjects import Subject

_SAMPLE = 100_000
_CONTENT = 0.1


def finish(
    subject: Subject,
    posed: SubjectPose,
    rounds: TemplateRounds,
    template: InputImage,
    folder: Path,
    outputs: Outputs,
    identity: Json,
) -> Json:
    """Write the subject's result; return its verdict, its row, and small pictures of it."""
    world, backend = rounds.groups.world, rounds.groups.backend
    run, prepared = Run(world, backend=backend, flags=()), subject.prepared(world, backend)
    mapping, record = rounds.final(subject)
    run.began -= record.seconds if record else 0
    run.warnings += subject.warnings
    pair = PreparedPair(rounds.fixed, prepared, run)
    rivals = RivalsRecord(poses=_against_the_template(posed, pair))
    records: list[Record] = [ModelRecord(**asdict(MODEL)), rivals]
    records += [record] if record else []
    source = subject.source(world)
    images = [template, InputImage.of(source, source.grey(world), backend)]
    finished = conclude(mapping, Records(records), images, pair, rounds.options, identity, run)
    finished.report["stages"][:0] = posed.stages
    assert finished.sheet is not None
    row = row_of(subject.stem, finished.outcome, finished.report)
    row["page"] = "report" in outputs.stems
    write_report(folder, world, write_files(finished, folder, outputs), outputs.names[:-1])
    picture = glance(finished.sheet.middle)
    return {"verdict": finished.report["verdict"], "row": row, "picture": picture}


def _against_the_template(posed: SubjectPose, pair: PreparedPair) -> list[StoredPose]:
    """Weigh the best reflection anew. It was matched with a subject, which is sharper."""
    poses = list(map(Pose.restored, posed.poses))
    kept = [pose for pose in poses if not pose.mirrored]
    if mirrored := [pose for pose in poses if pose.mirrored]:
        best = strongest(mirrored)
        kept.append(Pose.of(best.route, best.matrix, pair.matcher.evidence(best.matrix)))
    return [pose.stored() for pose in kept]


def figures_of(row: SummaryRow, verdict: str) -> SubjectFigures:
    """Return a subject's entry in the template's report."""
    aligned, likeness = row["verdict"] == ALIGNED, row["likeness"]
    return {
        "name": row["name"],
        "image": row["moving"],
        "verdict": verdict,
        "looks_aligned": aligned,
        "correlation": likeness["correlation"],
        "extent": likeness["extent"],
        "deformation_mm": likeness["deformation_mm"],
        "volume_ratio": likeness["volume_ratio"],
        "outlier": "; ".join(filter(None, (verdict * (not aligned), row["flags"]))),
    }


def mean_length(field: Volume, over: PreparedImage) -> float:
    """Return that of the vectors within an image's content."""
    inside = np.abs(over.image.thinned(_SAMPLE).local - over.background) > _CONTENT
    vectors = field.thinned(_SAMPLE).local[..., inside | (not inside.any())]
    return float(np.linalg.norm(vectors, axis=0).mean())
