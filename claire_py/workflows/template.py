"""`template`: the unbiased average of many images, with each subject's result."""

import json
import os
from collections.abc import Iterable, Sequence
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
from claire_py.parallel.world import Communicator
from claire_py.report.contents import SubjectFigures, TemplateReport, provenance
from claire_py.report.study import cuts, render_study
from claire_py.results.folders import Folder
from claire_py.results.outputs import PAGE, REPORT, Outputs
from claire_py.results.ownership import OF_RESULT, OF_TEMPLATE, SUBJECTS, owned, report_in
from claire_py.results.review import Original
from claire_py.results.verdict import FAILED
from claire_py.runtime import devices
from claire_py.runtime.calls import require_same_call
from claire_py.runtime.checkpoint import CHECKSUMS
from claire_py.runtime.run import Listener, Run, resources, running
from claire_py.runtime.warming import mention_compiling
from claire_py.stored import Json
from claire_py.study.frame import mean_frame
from claire_py.study.ledger import Ledger
from claire_py.study.members import Look, Member, most_typical, open_members
from claire_py.study.outcome import finish, flag_outliers, mean_length
from claire_py.study.posing import Posed, pose_all
from claire_py.study.rounds import Rounds
from claire_py.study.teams import GPU_BYTES, Teams

NAME = OF_TEMPLATE[0]


def template(
    images: Sequence[ImageLike],
    output: str | os.PathLike[str],
    *,
    rounds: int = 3,
    preset: str = "default",
    channel: int | None = None,
    device: str = "auto",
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
    with running(comm, threads, progress, workflow=template) as run:
        require_same_call(run.world, "template", locals(), ("images",))
        world, options = run.world, Options(preset=preset, device=device)
        require("rounds", rounds, 0, whole=True)
        folder = Folder(Path(output), world, OF_TEMPLATE, Inputs(images), overwrite, resume)
        run.at_end.enter_context(folder.claimed(OF_TEMPLATE, checkpoints=True))
        members, left_out = open_members(images, world, channel)
        _require_two(members, left_out)
        folder.require_free(_names_of(members))
        folder.mention_strangers([*OF_TEMPLATE, *_names_of(members)], run.warn)
        sizes = [member.grid.grid.size for member in members]
        devices.choose(run, device, sum(sizes), whole=(max(sizes), GPU_BYTES))
        world, teams = run.world, Teams(run, len(members), max(sizes))
        looks = _looked_at(members, teams, left_out)
        identity = {
            "command": "template",
            "rounds": int(rounds),
            "preset": preset,
            "set of images": {member.stem: look.fingerprint for member, look in looks.items()},
            CHECKSUMS: {"set of images": {m.stem: look.checksum for m, look in looks.items()}},
        }
        if folder.is_complete(identity, [NAME]):
            run.tell("output", "the template is complete already")
            return json.loads((folder.path / REPORT).read_text())
        ledger = Ledger(folder.path, world, identity, resume)
        if not ledger.resumed:
            folder.draft.clear()
        mention_compiling(run, solver=True)
        if ledger.resumed:
            run.tell("input", f"going on from the registrations that {folder.path} keeps")
        poses = pose_all(most_typical(looks), teams, ledger, lambda text: run.tell("pose", text))
        left_out |= {
            m.stem: f"{m.name}: {p.doubt}" for m, p in poses.items() if p.outcome == FAILED
        }
        poses = {member: pose for member, pose in poses.items() if pose.outcome != FAILED}
        _require_two(list(poses), left_out, ledger)
        for stem, reason in left_out.items():
            run.warn(f"{stem} is left out: {reason}")
        frame, grid = mean_frame(
            [np.array(pose.matrix) for pose in poses.values()],
            [member.grid for member in poses],
            [looks[member].content for member in poses],
        )
        poses = {member: pose.after(frame) for member, pose in poses.items()}
        study = Rounds(
            grid.grid, {m: np.array(p.matrix) for m, p in poses.items()}, options, teams, ledger
        )
        for number in range(1, rounds + 1):
            study.advance(number == rounds, lambda text: run.tell(f"round {study.done + 1}", text))
        low, top = np.median([looks[member].window for member in poses], axis=0).tolist()
        image = study.average.holding(low + (top - low) * study.average.block)
        average = Original(str(folder.path / NAME), grid, image)
        subjects, pictures = _finished(poses, study, average, folder.draft.folder, identity, run)
        odd = sum(bool(one["outlier"]) for one in subjects)
        report: TemplateReport = {
            **provenance(),
            **resources(world, run.seconds, run.backend),
            "device": run.backend.name,
            "verdict": f"the template averages {len(subjects)} subjects"
            + f", with {odd} flagged" * bool(odd)
            + f", and leaves out {len(left_out)}" * bool(left_out),
            "warnings": run.warnings,
            "subjects": subjects,
            "left_out": left_out,
            "groups": teams.count,
            "changes": study.changes,
            "mean_deformation_voxels": mean_length(study.drift, study.fixed)
            / grid.grid.finest_spacing,
            "identity": identity,
        }
        _draft(report, average, pictures, folder.draft.folder, teams)
        folder.publish([NAME, *_names_of(poses), PAGE], report)
        ledger.clear()
        return world.broadcast(cast(TemplateReport, report_in(folder.path)))


def _names_of(members: Iterable[Member]) -> list[str]:
    return [f"{SUBJECTS}/{member.stem}/{name}" for member in members for name in Outputs().names]


def _require_two(
    members: Sequence[Member], left_out: dict[str, str], ledger: Ledger | None = None
) -> None:
    if len(members) < 2:
        if ledger is not None:
            ledger.clear()
        reason = next(iter(left_out.values()))
        raise InputError(
            f"fewer than two images can be used; mend or replace the others ({reason})"
        )


def _looked_at(members: list[Member], teams: Teams, left_out: dict[str, str]) -> dict[Member, Look]:
    def look(member: Member) -> Look | str:
        try:
            return Look.at(member, teams.world)
        except InputError as error:
            return str(error)

    looks = {}
    for member, found in teams.each(look, members):
        member.kept = teams.roomy
        if isinstance(found, str):
            left_out[member.stem] = found
        else:
            looks[member] = found
    _require_two(list(looks), left_out)
    return looks


def _finished(
    poses: dict[Member, Posed],
    study: Rounds,
    average: Original,
    folder: Path,
    identity: Json,
    run: Run,
) -> tuple[list[SubjectFigures], dict[str, str]]:
    """Write each subject's result; return their figures and their pictures."""

    def saved(member: Member) -> Json:
        place, key, world = (
            folder / SUBJECTS / member.stem,
            ("result", member.stem),
            study.teams.world,
        )
        if world.broadcast(owned(place, OF_RESULT) != set(Outputs().names)):
            study.ledger.forget(key, world)
        return study.ledger.note(
            key, world, lambda: (finish(member, poses[member], study, average, place, identity), {})
        )

    subjects, pictures, members = [], {}, list(poses)  # In this order, groups meet their own again.
    for number, (member, noted) in enumerate(study.teams.each(saved, members), 1):
        subjects.append(cast(SubjectFigures, noted["figures"]))
        pictures[member.stem] = str(noted["picture"])
        run.tell("output", f"{number} of {len(members)}, {member.stem}: {subjects[-1]['verdict']}")
    flag_outliers(subjects, study.grid.finest_spacing)
    for member, one in zip(members, subjects, strict=True):
        for warning in member.warnings:
            run.warn(warning)
        if one["outlier"]:
            run.warn(f"{member.stem} is an outlier: {one['outlier']}")
    return sorted(subjects, key=lambda one: one["name"]), pictures


def _draft(
    report: TemplateReport, average: Original, pictures: dict[str, str], place: Path, teams: Teams
) -> None:
    with teams.together():
        if teams.first:
            page = render_study(report, cuts(average.image.on(CPU), average.grid), pictures)
            with staged(teams.world) as staging:
                write_image(staging, place / NAME, [average.image], average.grid)
                staging.write(place / PAGE, page)
