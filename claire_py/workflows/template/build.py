"""`template`: the unbiased average of many images, with each subject's result."""

import functools
import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from claire_py.errors import InputError
from claire_py.io.inputs import Inputs
from claire_py.io.reading import ChannelChoice, ImageLike
from claire_py.io.staging import staged
from claire_py.io.stated import Spacing, Stated
from claire_py.io.writing import write_image
from claire_py.kernels.backend import CPU
from claire_py.options import DEFAULT_STAGES, Options, require
from claire_py.pipeline.checkpoint import CHECKSUMS
from claire_py.pipeline.libraries import keeps_to_cpu, require_libraries
from claire_py.pipeline.warming import mention_compiling
from claire_py.pose.verdict import FAILED
from claire_py.results.folders import Folder
from claire_py.results.outputs import PAGE, REPORT, Outputs
from claire_py.results.ownership import OF_RESULT, OF_TEMPLATE, SUBJECTS, SUMMARY, owned, report_in
from claire_py.results.report.contents import SubjectFigures, SummaryRow, TemplateReport, provenance
from claire_py.results.report.pictures import chart
from claire_py.results.report.resources import resources
from claire_py.results.report.study import planes_through, render_study, shown_above
from claire_py.results.review import InputImage
from claire_py.results.summary import ERROR, ranked, row_without_result, summary_text
from claire_py.runtime import devices
from claire_py.runtime.run import Listener, Run, called
from claire_py.runtime.world import Communicator
from claire_py.stored import Json
from claire_py.workflows.cache import RegistrationCache
from claire_py.workflows.destination import with_velocity_if_any
from claire_py.workflows.template.frame import mean_frame
from claire_py.workflows.template.groups import GPU_BYTES, RankGroups
from claire_py.workflows.template.outcome import figures_of, finish, mean_length
from claire_py.workflows.template.posing import SubjectPose, pose_all
from claire_py.workflows.template.rounds import TemplateRounds
from claire_py.workflows.template.subjects import (
    Subject,
    SubjectSummary,
    most_typical,
    open_subjects,
)

NAME = OF_TEMPLATE[0]
_PIXELS = 600


def template(
    images: Sequence[ImageLike],
    output: str | os.PathLike[str],
    *,
    rounds: int = 3,
    preset: str = "default",
    stages: str | Sequence[str] | None = None,
    masks: Sequence[ImageLike] | None = None,
    save: str | Sequence[str] | None = None,
    channel: ChannelChoice = None,
    spacing: Spacing | None = None,
    orientation: str | None = None,
    axes: str | None = None,
    device: str = "auto",
    optimizer: str = "auto",
    threads: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Listener | None = None,
    comm: Communicator = None,
) -> TemplateReport:
    """Build the average of images of one contrast, in their mean shape; return its report.

    Writes template.nii.gz and the reports to the folder `output`, and to subjects/STEM within it
    a result whose fixed image is the template. A subject that fails is left out, with a warning.
    stages, save: as for `register`. masks: one for each image.
    spacing, orientation, axes: of all images, in place of what their files say.
    """
    with called(template, locals(), ("images", "masks")) as run:
        world, stated = run.world, Stated.of(spacing, orientation, axes)
        options = Options.of(stages=stages, preset=preset, device=device, optimizer=optimizer)
        if "bspline" in options.stages:
            raise InputError("a template has no bspline stage; drop it from --stages")
        outputs = with_velocity_if_any(Outputs.of("nii.gz", save), options, run)
        require_libraries(options, world)
        require("rounds", rounds, 0, whole=True)
        folder = Folder(
            Path(output), world, OF_TEMPLATE, Inputs([images, masks]), overwrite, resume
        )
        run.at_end.enter_context(folder.claimed(OF_TEMPLATE, checkpoints=True))
        subjects, left_out = open_subjects(images, masks or (), world, channel, stated)
        _require_two(subjects, left_out)
        folder.require_free(_names_of(subjects, outputs))
        folder.mention_strangers([*OF_TEMPLATE, *_names_of(subjects, outputs)], run.warn)
        sizes = [subject.grid.grid.size for subject in subjects]
        whole = max(sizes), GPU_BYTES
        devices.choose(run, device, sum(sizes), lambda: keeps_to_cpu(options, run.world), whole)
        world, groups = run.world, RankGroups(run, len(subjects), max(sizes), options)
        options = replace(options, optimizer=groups.optimizer)
        summaries = _summarised(subjects, groups, left_out)
        identity = {
            "command": "template",
            "rounds": int(rounds),
            "preset": preset,
            "list of stages": None if options.stages == DEFAULT_STAGES else list(options.stages),
            "set of images": {
                subject.stem: summary.fingerprint for subject, summary in summaries.items()
            },
            CHECKSUMS: {
                "set of images": {one.stem: summary.checksum for one, summary in summaries.items()}
            },
        }
        if folder.is_complete(identity, [NAME]) and _has_all(folder, outputs):
            run.tell("output", "the template is complete already")
            return json.loads((folder.path / REPORT).read_text())
        cache = RegistrationCache.of_draft(folder, identity, run)
        mention_compiling(run, solver=True)
        linear = [stage for stage in options.stages if stage != "diffeo"]
        tell = functools.partial(run.tell, "pose")
        poses = pose_all(most_typical(summaries), linear, groups, cache, tell)
        left_out |= {
            m.stem: f"{m.name}: {p.doubt}" for m, p in poses.items() if p.outcome == FAILED
        }
        poses = {subject: pose for subject, pose in poses.items() if pose.outcome != FAILED}
        _require_two(list(poses), left_out, cache)
        for stem, reason in left_out.items():
            run.warn(f"{stem} is left out: {reason}")
        frame, grid = mean_frame(
            [np.array(pose.matrix) for pose in poses.values()],
            [subject.grid for subject in poses],
            [summaries[subject].content for subject in poses],
        )
        poses = {subject: pose.after(frame) for subject, pose in poses.items()}
        study = TemplateRounds(
            grid.grid, {m: np.array(p.matrix) for m, p in poses.items()}, options, groups, cache
        )
        for number in range(1, rounds + 1):
            study.advance(number == rounds, lambda text: run.tell(f"round {study.done + 1}", text))
        low, top = np.median([summaries[subject].window for subject in poses], axis=0).tolist()
        image = study.average.holding(low + (top - low) * study.average.local)
        oriented = all(subject.oriented for subject in poses)
        average = InputImage(str(folder.path / NAME), grid, image, oriented)
        place = folder.draft.folder
        noted = _finished(poses, study, average, place, outputs, identity, run)
        rows, figures = _reviewed(noted, subjects, left_out, average.name, run)
        odd = sum(bool(one["outlier"]) for one in figures)
        report: TemplateReport = {
            **provenance(),
            **resources(world, run.seconds, run.backend),
            "device": run.backend.name,
            "verdict": f"the template averages {len(figures)} subjects"
            + f", with {odd} flagged" * bool(odd)
            + f", and leaves out {len(left_out)}" * bool(left_out),
            "warnings": run.warnings,
            "subjects": figures,
            "left_out": left_out,
            "groups": groups.count,
            "optimizer": groups.optimizer,
            "changes": study.changes,
            "mean_deformation_voxels": mean_length(study.drift, study.fixed)
            / grid.grid.finest_spacing,
            "identity": identity,
        }
        pictures = {stem: str(one["picture"]) for stem, one in noted.items()}
        _draft(report, average, rows, pictures, place, groups)
        folder.publish([NAME, *_names_of(poses, outputs), SUMMARY, PAGE], report)
        cache.clear()
        return world.broadcast(cast(TemplateReport, report_in(folder.path)))


def _names_of(subjects: Iterable[Subject], outputs: Outputs) -> list[str]:
    return [f"{SUBJECTS}/{subject.stem}/{name}" for subject in subjects for name in outputs.names]


def _has_all(folder: Folder, outputs: Outputs) -> bool:
    """Tell whether a finished study's subjects have the files that are asked for now."""
    subjects = cast(TemplateReport, report_in(folder.path)).get("subjects", [])
    places = (folder.path / SUBJECTS / one["name"] for one in subjects)
    found = all((place / name).exists() for place in places for name in outputs.names)
    return folder.world.broadcast(found)


def _require_two(
    subjects: Sequence[Subject], left_out: dict[str, str], cache: RegistrationCache | None = None
) -> None:
    if len(subjects) < 2:
        if cache is not None:
            cache.clear()
        reason = next(iter(left_out.values()))
        raise InputError(
            f"fewer than two images can be used; mend or replace the others ({reason})"
        )


def _summarised(
    subjects: list[Subject], groups: RankGroups, left_out: dict[str, str]
) -> dict[Subject, SubjectSummary]:
    def summary(subject: Subject) -> SubjectSummary | str:
        try:
            return SubjectSummary.at(subject, groups.world, groups.backend)
        except InputError as error:
            return str(error)

    summaries = {}
    for subject in subjects:
        subject.kept = groups.roomy
    for subject, found in groups.each(summary, subjects):
        if isinstance(found, str):
            left_out[subject.stem] = found
        else:
            summaries[subject] = found
    _require_two(list(summaries), left_out)
    return summaries


def _finished(
    poses: dict[Subject, SubjectPose],
    study: TemplateRounds,
    average: InputImage,
    folder: Path,
    outputs: Outputs,
    identity: Json,
    run: Run,
) -> dict[str, Json]:
    """Write each subject's result; return what `finish` says of it."""

    def saved(subject: Subject) -> Json:
        place, key = folder / SUBJECTS / subject.stem, ("reviewed result", subject.stem)
        if (world := study.groups.world).broadcast(owned(place, OF_RESULT) != set(outputs.names)):
            study.cache.forget(key, world)
        given = subject, poses[subject], study, average, place, outputs, identity
        return study.cache.note(key, world, lambda: (finish(*given), {}))

    found, subjects = {}, list(poses)  # In this order, groups meet their own again.
    for number, (subject, noted) in enumerate(study.groups.each(saved, subjects), 1):
        found[subject.stem] = noted
        run.tell("output", f"{number} of {len(subjects)}, {subject.stem}: {noted['verdict']}")
    return found


def _reviewed(
    noted: dict[str, Json], subjects: list[Subject], left_out: dict[str, str], name: str, run: Run
) -> tuple[list[SummaryRow], list[SubjectFigures]]:
    """Return the rows of all, the worst first; and the figures of those in the average."""
    files = {subject.stem: subject.name for subject in subjects}
    rows = [cast(SummaryRow, one["row"]) for one in noted.values()]
    rows += [
        row_without_result(stem, ERROR, f"it is left out: {reason}", name, files.get(stem, ""))
        for stem, reason in left_out.items()
    ]
    rows = ranked(rows, "template")
    kept = sorted((row for row in rows if row["name"] in noted), key=lambda row: row["name"])
    figures = [figures_of(row, str(noted[row["name"]]["verdict"])) for row in kept]
    for warning in (text for one in subjects if one.stem in noted for text in one.warnings):
        run.warn(warning)
    for one in figures:
        if one["outlier"]:
            run.warn(f"{one['name']} is an outlier: {one['outlier']}")
    return rows, figures


def _draft(
    report: TemplateReport,
    average: InputImage,
    rows: list[SummaryRow],
    pictures: dict[str, str],
    place: Path,
    groups: RankGroups,
) -> None:
    with groups.together():
        if groups.first:
            image, changes = average.image.on(CPU), report["changes"]
            planes = planes_through(image, image, average.facing, _PIXELS)
            steps = range(1, len(changes) + 1)
            curve = chart("Change of the average", {"rms": (steps, changes)}, "round")
            above = shown_above("The average", planes, "fixed")
            page = render_study(report, rows, pictures, f"{SUBJECTS}/", above, [curve])
            with staged(groups.world) as staging:
                write_image(staging, place / NAME, [average.image], average.grid)
                staging.write(place / SUMMARY, summary_text(rows))
                staging.write(place / PAGE, page)
