"""`template`: the unbiased average of many images, with each subject's result."""

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from claire_py.errors import InputError
from claire_py.io.inputs import Inputs
from claire_py.io.reading import ImageLike
from claire_py.io.staging import staged
from claire_py.io.writing import write_image
from claire_py.kernels.backend import CPU
from claire_py.options import Options, require
from claire_py.pipeline.checkpoint import CHECKSUMS
from claire_py.pipeline.libraries import keeps_to_cpu, require_libraries
from claire_py.pipeline.warming import mention_compiling
from claire_py.pose.verdict import FAILED
from claire_py.results.folders import Folder
from claire_py.results.outputs import PAGE, REPORT, Outputs
from claire_py.results.ownership import OF_RESULT, OF_TEMPLATE, SUBJECTS, owned, report_in
from claire_py.results.report.contents import SubjectFigures, TemplateReport, provenance
from claire_py.results.report.resources import resources
from claire_py.results.report.study import cuts, render_study
from claire_py.results.review import InputImage
from claire_py.runtime import devices
from claire_py.runtime.run import Listener, Run, called
from claire_py.runtime.world import Communicator
from claire_py.stored import Json
from claire_py.workflows.template.cache import RegistrationCache
from claire_py.workflows.template.frame import mean_frame
from claire_py.workflows.template.groups import GPU_BYTES, RankGroups
from claire_py.workflows.template.outcome import finish, flag_outliers, mean_length
from claire_py.workflows.template.posing import SubjectPose, pose_all
from claire_py.workflows.template.rounds import TemplateRounds
from claire_py.workflows.template.subjects import (
    Subject,
    SubjectSummary,
    most_typical,
    open_subjects,
)

NAME = OF_TEMPLATE[0]


def template(
    images: Sequence[ImageLike],
    output: str | os.PathLike[str],
    *,
    rounds: int = 3,
    preset: str = "default",
    channel: int | None = None,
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
    """
    with called(template, locals(), ("images",)) as run:
        world, options = run.world, Options(preset=preset, device=device, optimizer=optimizer)
        require_libraries(options, world)
        require("rounds", rounds, 0, whole=True)
        folder = Folder(Path(output), world, OF_TEMPLATE, Inputs(images), overwrite, resume)
        run.at_end.enter_context(folder.claimed(OF_TEMPLATE, checkpoints=True))
        subjects, left_out = open_subjects(images, world, channel)
        _require_two(subjects, left_out)
        folder.require_free(_names_of(subjects))
        folder.mention_strangers([*OF_TEMPLATE, *_names_of(subjects)], run.warn)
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
            "set of images": {
                subject.stem: summary.fingerprint for subject, summary in summaries.items()
            },
            CHECKSUMS: {
                "set of images": {one.stem: summary.checksum for one, summary in summaries.items()}
            },
        }
        if folder.is_complete(identity, [NAME]):
            run.tell("output", "the template is complete already")
            return json.loads((folder.path / REPORT).read_text())
        cache = RegistrationCache(folder.path, world, identity, resume)
        if not cache.resumed:
            folder.draft.clear()
        mention_compiling(run, solver=True)
        if cache.resumed:
            run.tell("input", f"going on from the registrations that {folder.path} keeps")
        poses = pose_all(
            most_typical(summaries), groups, cache, lambda text: run.tell("pose", text)
        )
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
        average = InputImage(str(folder.path / NAME), grid, image)
        figures, pictures = _finished(poses, study, average, folder.draft.folder, identity, run)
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
        _draft(report, average, pictures, folder.draft.folder, groups)
        folder.publish([NAME, *_names_of(poses), PAGE], report)
        cache.clear()
        return world.broadcast(cast(TemplateReport, report_in(folder.path)))


def _names_of(subjects: Iterable[Subject]) -> list[str]:
    return [f"{SUBJECTS}/{subject.stem}/{name}" for subject in subjects for name in Outputs().names]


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
    identity: Json,
    run: Run,
) -> tuple[list[SubjectFigures], dict[str, str]]:
    """Write each subject's result; return their figures and their pictures."""

    def saved(subject: Subject) -> Json:
        place = folder / SUBJECTS / subject.stem
        key = ("result", subject.stem)
        world = study.groups.world
        if world.broadcast(owned(place, OF_RESULT) != set(Outputs().names)):
            study.cache.forget(key, world)
        return study.cache.note(
            key,
            world,
            lambda: (finish(subject, poses[subject], study, average, place, identity), {}),
        )

    figures, pictures, subjects = [], {}, list(poses)  # In this order, groups meet their own again.
    for number, (subject, noted) in enumerate(study.groups.each(saved, subjects), 1):
        figures.append(cast(SubjectFigures, noted["figures"]))
        pictures[subject.stem] = str(noted["picture"])
        run.tell("output", f"{number} of {len(subjects)}, {subject.stem}: {figures[-1]['verdict']}")
    flag_outliers(figures, study.grid.finest_spacing)
    for subject, one in zip(subjects, figures, strict=True):
        for warning in subject.warnings:
            run.warn(warning)
        if one["outlier"]:
            run.warn(f"{subject.stem} is an outlier: {one['outlier']}")
    return sorted(figures, key=lambda one: one["name"]), pictures


def _draft(
    report: TemplateReport,
    average: InputImage,
    pictures: dict[str, str],
    place: Path,
    groups: RankGroups,
) -> None:
    with groups.together():
        if groups.first:
            page = render_study(report, cuts(average.image.on(CPU), average.grid), pictures)
            with staged(groups.world) as staging:
                write_image(staging, place / NAME, [average.image], average.grid)
                staging.write(place / PAGE, page)
