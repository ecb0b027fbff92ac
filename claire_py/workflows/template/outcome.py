"""Reviews and saves each subject's map to the template, and finds the unusual subjects."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import Array
from claire_py.images.prepared import PreparedImage
from claire_py.pipeline.model import ModelRecord
from claire_py.pipeline.pair import PreparedPair
from claire_py.pipeline.pose import RivalsRecord
from claire_py.pipeline.records import Records
from claire_py.results.folders import write_report
from claire_py.results.outputs import Outputs
from claire_py.results.report.contents import SubjectFigures
from claire_py.results.report.study import thumbnail
from claire_py.results.review import InputImage, conclude
from claire_py.results.saving import write_files
from claire_py.runtime.run import Run
from claire_py.stored import Json
from claire_py.workflows.template.posing import SubjectPose
from claire_py.workflows.template.rounds import MODEL, TemplateRounds
from claire_py.workflows.template.subjects import Subject

_SAMPLE = 100_000
_CONTENT = 0.1
_DEVIATIONS = 3.5


def finish(
    subject: Subject,
    posed: SubjectPose,
    rounds: TemplateRounds,
    template: InputImage,
    folder: Path,
    identity: Json,
) -> Json:
    """Write the subject's result; return its figures, and a small picture of it."""
    world, backend, fixed = rounds.groups.world, rounds.groups.backend, rounds.fixed
    run, linear = Run(world, backend=backend, flags=()), rounds.linear(subject)
    prepared = subject.prepared(world, backend)
    mapping, record = rounds.final(subject)
    run.began -= record.seconds
    run.warnings += subject.warnings
    records = Records([ModelRecord(**asdict(MODEL)), RivalsRecord(poses=posed.poses), record])
    own = InputImage.of(subject.source(world), world, backend)
    pair = PreparedPair(fixed, prepared, run)
    finished = conclude(mapping, records, [template, own], pair, rounds.options, identity, run)
    finished.report["stages"][:0] = posed.stages
    warped, warp = finished.warped_volume(), finished.warp()
    here, there = (np.nan_to_num(_samples(image, fixed)) for image in (fixed.image, warped))
    bent = warp.holding(warp.local - linear.on_region().local)
    figures: SubjectFigures = {
        "name": subject.stem,
        "image": subject.name,
        "verdict": finished.report["verdict"],
        "looks_aligned": finished.report["looks_aligned"],
        "correlation": float(np.corrcoef(here, there)[0, 1]) if there.std() * here.std() else 0.0,
        "deformation_mm": mean_length(bent, fixed),
        "volume_ratio": rounds.grid.growth(linear.matrix) ** len(rounds.grid.axes),
        "outlier": "",
    }
    picture = thumbnail(warped, template.grid)
    outputs = Outputs()
    write_report(folder, world, write_files(finished, folder, outputs), outputs.names[:-1])
    return {"figures": figures, "picture": picture}


def flag_outliers(subjects: list[SubjectFigures], voxel: float) -> None:
    """Mark those whose map is in doubt, and those that lie far from the median of a figure."""
    reasons = [[] if one["looks_aligned"] else [one["verdict"]] for one in subjects]
    unlike = [1.02 - one["correlation"] for one in subjects]
    bent = [max(one["deformation_mm"], voxel / 2) for one in subjects]
    # For each figure: whether a small value is odd too, and the least factor that is.
    for reason, figures, both_sides, least in (
        ("it is unlike the template", unlike, False, 1.65),
        ("its shape is unusual", bent, False, 1.65),
        ("its size is unusual", [one["volume_ratio"] for one in subjects], True, 1.35),
    ):
        values = np.log(figures)
        excess = values - np.median(values)
        limit = max(np.log(least), _DEVIATIONS * 1.48 * np.median(np.abs(excess)))
        for found, odd in zip(
            reasons, (np.abs(excess) if both_sides else excess) > limit, strict=True
        ):
            found += [reason] * bool(odd)
    for one, found in zip(subjects, reasons, strict=True):
        one["outlier"] = "; ".join(found)


def _samples(volume: Volume, over: PreparedImage) -> Array:
    """Return some of the values within an image's content."""
    inside = np.abs(over.image.thinned(_SAMPLE).local - over.background) > _CONTENT
    return volume.thinned(_SAMPLE).local[..., inside | (not inside.any())]


def mean_length(field: Volume, over: PreparedImage) -> float:
    return float(np.linalg.norm(_samples(field, over), axis=0).mean())
