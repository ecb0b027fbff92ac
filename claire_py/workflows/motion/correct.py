"""`motion`: corrects a series, rigidly or with --deform. Ranks and threads take whole volumes."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, Grid, move_points
from claire_py.io.gradients import Gradients, read_gradients
from claire_py.io.inputs import Inputs
from claire_py.io.lattice import unnamed_axes
from claire_py.io.reading import ChannelChoice, ImageLike, one_channel, open_image, require_choice
from claire_py.io.source import Source
from claire_py.io.staging import require_room, staged
from claire_py.io.stated import Spacing, Stated
from claire_py.io.writing import least_bytes, losses, write_image
from claire_py.kernels import threads as pool
from claire_py.maps.composite import CompositeTransform
from claire_py.options import CHOICES, choose, flag, require
from claire_py.pipeline.warming import mention_compiling
from claire_py.pose.verdict import ALIGNED, FAILED, UNCERTAIN
from claire_py.results.container import read_result
from claire_py.results.folders import Folder
from claire_py.results.members import Members
from claire_py.results.outputs import FEWER_FILES, PAGE, Outputs
from claire_py.results.ownership import FRAMES, OF_FILM, OF_MOTION, report_in
from claire_py.results.report.contents import MemberFigures, MotionReport, provenance
from claire_py.results.report.cuts import pairs_of, render_cuts
from claire_py.results.report.page import fill_page
from claire_py.results.report.pictures import chart
from claire_py.results.report.resources import resources
from claire_py.runtime import devices, memory
from claire_py.runtime.dealing import deputies_of
from claire_py.runtime.run import Listener, Run, called
from claire_py.runtime.sameness import require_same_file
from claire_py.runtime.world import ALONE, Communicator, World
from claire_py.stored import Json
from claire_py.workflows.cache import RegistrationCache
from claire_py.workflows.motion.corrected import (
    TimeCuts,
    copied_to_tiff,
    corrected_volumes,
    tiff_type,
)
from claire_py.workflows.motion.film import correct_frames, frame_fitter
from claire_py.workflows.motion.reference import BYTES_OF_A_FRAME
from claire_py.workflows.motion.series import find_poses

CORRECTED, _TIFF = OF_FILM[:2]
_OF_FRAMES = ("correlation", "deformation_mm")
_OF_DEFORM = ("save", "device", "resume")
_MOST_LISTED = 50
COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z", "framewise_displacement")
_HEAD_RADIUS = 50.0  # Millimetres, as Power's framewise displacement takes it.


def motion(
    series: ImageLike,
    output: str | os.PathLike[str],
    *,
    deform: bool = False,
    reference: int | None = None,
    bvecs: str | os.PathLike[str] | None = None,
    channel: ChannelChoice = None,
    spacing: Spacing | None = None,
    orientation: str | None = None,
    axes: str | None = None,
    save: str | Sequence[str] | None = None,
    device: str = "auto",
    threads: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Listener | None = None,
    comm: Communicator = None,
) -> Array:
    """Align the volumes of a series with their average, and put them where `reference` lies.

    Writes corrected.nii.gz, motion.tsv and the reports to the folder `output`. Returns the rigid
    matrices, of shape (volumes, 4, 4), from the reference's RAS millimetres to each volume's.
    deform: deform them too, and write a result for each to frames/N, and a TIFF for a TIFF.
    reference: by default the first volume, or with `deform` the mean of all.
    bvecs: an FSL gradient table, which is turned with the volumes and saved as corrected.bvec.
    channel: by which to align, as a name or from 0, if there are several. All are corrected.
    spacing, orientation, axes: what the file does not say, as in "1.2um", "LP" and "tyx".
    save, device, resume: as for `register`, and only with `deform`.
    """
    with called(motion, locals(), ("series", "bvecs"), refused=() if deform else _OF_DEFORM) as run:
        choose("device", device, CHOICES["device"])
        for name, given in zip(_OF_DEFORM, (save, device == "cuda", resume), strict=True):
            if given and not deform:
                raise InputError(f"{flag(name)} belongs to --deform; add that, or drop the option")
        world, outputs = run.world, Members.outputs_of(save, ("result",))
        names = [name for name in OF_MOTION if bvecs or not name.endswith(".bvec")]
        # An earlier film's files are replaced too, though a rigid run has no such files.
        folder = Folder(Path(output), world, OF_FILM, Inputs([series, bvecs]), overwrite, resume)
        run.at_end.enter_context(folder.claimed(names, checkpoints=deform))
        whole, source = _series(series, Stated.of(spacing, orientation, axes), channel, world)
        require("reference", reference, -1, source.frames, whole=True)
        grid = source.file_grid.grid
        need = BYTES_OF_A_FRAME if deform else memory.FILES * pool.count()
        memory.require(ALONE, grid.size, need, source.name)
        if bvecs is not None:
            require_same_file(world, Path(bvecs))
        with world.together():
            gradients = None if bvecs is None else read_gradients(Path(bvecs), source.frames)
        names[:0] = [_TIFF] * (deform and whole.format == "TIFF")
        own = [f"{FRAMES}/{i}/{n}" for i in range(source.frames * deform) for n in outputs.names]
        folder.require_free([*names, *own])
        folder.mention_strangers([*names, *own], run.warn)
        cache = None
        if deform:
            _require_slopes(source)
            identity = _identity(whole, reference, channel, world)
            if folder.is_complete(identity, [*names, *own]):
                run.tell("output", "the series is corrected already")
                return np.array(world.broadcast(report_in(folder.path))["matrices"])
            _require_disk(whole, outputs, folder, _TIFF in names)
            devices.choose(run, device, grid.size)
            cache = RegistrationCache.of_draft(folder, identity, run)
            results = Members(
                folder.draft.folder / FRAMES,
                outputs,
                identity,
                str(folder.path / CORRECTED),
                run.backend,
            )
            found = _deformed(source, reference, results, cache, run)
        else:
            found = _rigid(source, reference or 0, run)
            run.at_end.enter_context(folder.drafting())
        for warning in source.warnings + losses(folder.path / CORRECTED, source.file_grid, whole):
            run.warn(warning)
        report = _draft(whole, source, found, gradients, folder, _TIFF in names, run)
        folder.publish([*own, *names[:-1]], report)
        if cache is not None:
            cache.clear()
        run.tell("output", report["verdict"])
        return found.matrices


class _Correction(NamedTuple):
    """map_of: gives each frame's. entries: of the report, which only one kind of run knows."""

    matrices: Array
    map_of: Callable[[int], CompositeTransform]
    reference: int | None
    blank: list[int]
    failed: list[int]
    entries: Json
    deputies_bytes: int = 0


def _series(
    series: ImageLike, stated: Stated, channel: ChannelChoice, world: World
) -> tuple[Source, Source]:
    """Return all of it, and the channel to align by."""
    whole = _opened(series, stated, world)
    if whole.frames == 1 and not whole.colour:  # Channels move between their exposures too.
        whole = replace(whole, frames=whole.channels, channels=1, vectors=None, tensors=False)
    source = one_channel(replace(whole, colour=False), channel) if whole.frames > 1 else whole
    require_choice(channel, [replace(whole, frames=1)])
    if source.frames < 2:
        raise InputError(
            f"{source.name} holds one volume; give a 4D series, "
            "or name its axis of time with --axes, or use `register`"
        )
    return whole, source


def _identity(whole: Source, reference: int | None, channel: ChannelChoice, world: World) -> Json:
    """This reads every voxel, so a damaged file is refused before any work."""
    with world.together():
        digest = whole.digest().hex() if world.leads else None
    return {
        "command": "motion",
        "series": world.broadcast(digest),
        "layout of the series": [*whole.file_grid.shape, whole.frames],
        "--reference": None if reference is None else int(reference),
        "--channel": None if channel is None else str(channel),
    }


def _require_slopes(source: Source) -> None:
    grid = source.file_grid.grid
    if min(grid.shape[axis] for axis in grid.axes) < 3:
        raise InputError(
            f"{source.name} has under three voxels along an axis, too few to deform; "
            "correct each of its planes as a 2D series, or drop --deform"
        )


def _require_disk(whole: Source, outputs: Outputs, folder: Folder, tiff: bool) -> None:
    grid = whole.file_grid
    need = least_bytes(Path(CORRECTED), grid, whole, np.float32)
    need += tiff * least_bytes(Path(_TIFF), grid, whole, tiff_type(whole))
    need += whole.frames * outputs.disk_bytes(grid, grid, False) - folder.draft.bytes_held()
    require_room(folder.path, need, folder.world, FEWER_FILES)


def _rigid(source: Source, reference: int, run: Run) -> _Correction:
    mention_compiling(run)
    poses = find_poses(source, reference, run)
    matrices = poses.matrices @ np.linalg.inv(poses.matrices[reference])
    matrices[reference] = np.eye(4)
    _warn_of_unplaced(source, poses.blank, poses.failed, run)
    return _Correction(
        matrices,
        lambda number: CompositeTransform([matrices[number]]),
        reference,
        poses.blank,
        poses.failed,
        {"other_contrast": poses.other_contrast},
    )


def _deformed(
    source: Source, reference: int | None, results: Members, cache: RegistrationCache, run: Run
) -> _Correction:
    mention_compiling(run, solver=not source.file_grid.grid.planar)
    deputies = deputies_of(frame_fitter.__module__, run.world, run.backend, run.at_end)
    with cache.dropped_if_refused():
        fitter = frame_fitter(source, reference, results, cache, run, deputies)
    frames = correct_frames(source, fitter, results if cache.resumed else None, run, deputies)
    deputies.dismiss()
    figures = [one.figures for one in frames]
    blank = [i for i, one in enumerate(frames) if one.blank]
    failed = [i for i, one in enumerate(figures) if one["verdict"] == FAILED and i not in blank]
    _warn_of_unplaced(source, blank, failed, run)
    for reason in dict.fromkeys(one["reason"] for one in figures if one["verdict"] == UNCERTAIN):
        names = [one["name"] for one in figures if one["reason"] == reason]
        run.warn(f"these frames of {source.name} are uncertain, as {reason}: {_listed(names)}")
    return _Correction(
        np.array([one.matrix for one in frames]),
        lambda number: read_result(results.folder / str(number), ALONE).mapping.composite(),
        reference,
        blank,
        failed,
        {
            "other_contrast": [],
            FRAMES: figures,
            "device": run.backend.name,
            "identity": results.identity,
        },
        int(run.world.sum(deputies.peak)),
    )


def _listed(items: Sequence[object]) -> str:
    more = f", and {len(items) - _MOST_LISTED} more" * (len(items) > _MOST_LISTED)
    return ", ".join(map(str, items[:_MOST_LISTED])) + more


def _warn_of_unplaced(source: Source, blank: list[int], failed: list[int], run: Run) -> None:
    if blank:
        run.warn(
            f"volumes of {source.name} that show no anatomy take the pose of the nearest "
            f"that does: {_listed(blank)}"
        )
    if failed:
        run.warn(
            f"volumes of {source.name} that could not be aligned take the pose of the nearest "
            f"that could: {_listed(failed)}"
        )


def _draft(
    whole: Source,
    source: Source,
    found: _Correction,
    gradients: Gradients | None,
    folder: Folder,
    tiff: bool,
    run: Run,
) -> MotionReport:
    """Write all but the frames' results and report.json; return what that is to say."""
    world, draft, cuts = folder.world, folder.draft.path(""), TimeCuts(whole)
    frames = cast(list[MemberFigures], found.entries.get(FRAMES, []))
    with staged(world) as staging:
        volumes = corrected_volumes(whole, found.map_of, cuts, world, run.tell if frames else None)
        if tiff:
            volumes = copied_to_tiff(volumes, staging.path(draft / _TIFF), whole, world)
        write_image(staging, draft / CORRECTED, volumes, source.file_grid, whole)
        if gradients is not None:
            turned = gradients.turned_back(found.matrices, source.file_grid)
            staging.write(draft / "corrected.bvec", turned)
        table = parameters(found.matrices, source.file_grid.grid)
        staging.write(draft / "motion.tsv", _table_text(table, frames))
        report: MotionReport = {
            **provenance(),
            **resources(world, run.seconds, run.backend),
            "verdict": _verdict(table, frames, len(found.failed)),
            "series": source.name,
            "reference": found.reference,
            "warnings": run.warnings,
            "mean_framewise_displacement": float(table[1:, 6].mean()),
            "matrices": found.matrices.tolist(),
            "blank_volumes": found.blank,
            "failed_volumes": found.failed,
            **found.entries,  # type: ignore[typeddict-item]
        }
        report["peak_memory_bytes"] += found.deputies_bytes
        if frames:
            page = render_cuts(report, "frame", frames, cuts.cuts(world), charts=_charts(table))
        else:
            outcome = FAILED if found.failed else UNCERTAIN if found.blank else ALIGNED
            page = fill_page(report, outcome, pairs_of(cuts.cuts(world)), "Motion", _charts(table))
        staging.write(draft / PAGE, page)
    return report


def _verdict(table: Array, frames: Sequence[MemberFigures], failed: int) -> str:
    text = f"corrected steps of up to {table[1:, 6].max():.2f} mm"
    if frames:
        shift = float(np.linalg.norm(table[:, :3], axis=1).max())
        bent = max(one["deformation_mm"] for one in frames)
        text = (
            f"corrected shifts of up to {round(shift, 7):.3g} mm, and "
            f"deformations of up to {round(bent, 7):.3g} mm"
        )
        doubted = sum(one["verdict"] == UNCERTAIN for one in frames)
        text += f", with {doubted} of the frames uncertain" * bool(doubted)
    return text + f", but failed to align {failed} of the volumes" * bool(failed)


def _table_text(table: Array, frames: Sequence[MemberFigures]) -> str:
    if frames:
        table = np.c_[table, [(one["correlation"], one["deformation_mm"]) for one in frames]]
    rows = ["\t".join("n/a" if np.isnan(x) else f"{x + 0.0:.8g}" for x in row) for row in table]
    return "\n".join(["\t".join(COLUMNS + _OF_FRAMES * bool(frames)), *rows, ""])


def _opened(series: ImageLike, stated: Stated, world: World) -> Source:
    """Pages that nothing calls slices can only be frames here."""
    if stated.axes:
        return open_image(series, world, "series", stated=stated)
    source = open_image(series, world, "series")
    if "t" in source.axes or unnamed_axes(source.axes) not in source.assumptions:
        return open_image(series, world, "series", stated=stated) if stated else source
    axes = source.axes.replace("z", "t")
    return replace(stated, axes=axes).applied(source).noting(unnamed_axes(axes))


def parameters(matrices: Array, grid: Grid) -> Array:
    """Return the COLUMNS: the shift of the image's centre, and the angles of Rz Ry Rx."""
    r = matrices[:, :3, :3]
    shifts = np.array([move_points(matrix, grid.centre) for matrix in matrices]) - grid.centre
    angles = np.c_[
        np.arctan2(r[:, 2, 1], r[:, 2, 2]),
        -np.arcsin(r[:, 2, 0].clip(-1, 1)),
        np.arctan2(r[:, 1, 0], r[:, 0, 0]),
    ]
    steps = np.abs(np.diff(np.c_[shifts, _HEAD_RADIUS * angles], axis=0)).sum(1)
    return np.c_[shifts, angles, np.r_[np.nan, steps]]


def _charts(table: Array) -> list[str]:
    groups = (
        ("Translation, mm", range(3)),
        ("Rotation, radians", range(3, 6)),
        ("Framewise displacement, mm", [6]),
    )
    return [
        chart(
            title,
            {COLUMNS[c]: (range(len(table)), table[:, c].tolist()) for c in columns},
            "volume",
        )
        for title, columns in groups
    ]
