"""Rigid motion correction of a series. Ranks and threads take whole volumes in turn."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.layout import Layout
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, move_points
from claire_py.images.background import backgrounds, sample_of
from claire_py.io.gradients import read_gradients
from claire_py.io.inputs import Inputs
from claire_py.io.lattice import unnamed_axes
from claire_py.io.reading import ChannelChoice, ImageLike, one_channel, open_image, require_choice
from claire_py.io.source import Source
from claire_py.io.staging import staged
from claire_py.io.stated import Spacing, Stated
from claire_py.io.writing import losses, write_image
from claire_py.kernels import threads as pool
from claire_py.kernels.points import blank_outside
from claire_py.maps.composite import CompositeTransform
from claire_py.maps.interpolators import reader_for
from claire_py.maps.mapping import resample_by
from claire_py.options import require
from claire_py.pipeline.warming import mention_compiling
from claire_py.pose.verdict import ALIGNED, FAILED, UNCERTAIN
from claire_py.results.folders import Folder
from claire_py.results.outputs import PAGE
from claire_py.results.ownership import OF_MOTION
from claire_py.results.report.contents import MotionReport, provenance
from claire_py.results.report.page import fill_page
from claire_py.results.report.pictures import chart
from claire_py.results.report.resources import resources
from claire_py.runtime import memory
from claire_py.runtime.run import Listener, called
from claire_py.runtime.sameness import require_same_file
from claire_py.runtime.world import ALONE, Communicator, World
from claire_py.workflows.motion.series import find_poses, in_batches

COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z", "framewise_displacement")
_HEAD_RADIUS = 50.0  # Millimetres, as Power's framewise displacement takes it.


def motion(
    series: ImageLike,
    output: str | os.PathLike[str],
    *,
    reference: int = 0,
    bvecs: str | os.PathLike[str] | None = None,
    channel: ChannelChoice = None,
    spacing: Spacing | None = None,
    orientation: str | None = None,
    axes: str | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    progress: Listener | None = None,
    comm: Communicator = None,
) -> Array:
    """Align the volumes of a series with their average, and put them where `reference` lies.

    Writes corrected.nii.gz, motion.tsv and the reports to the folder `output`. Returns the
    matrices, of shape (volumes, 4, 4), from the reference's RAS millimetres to each volume's.
    bvecs: an FSL gradient table, which is turned with the volumes and saved as corrected.bvec.
    channel: by which to align, as a name or from 0, if there are several. All are corrected.
    spacing, orientation, axes: what the file does not say, as in "1.2um", "LP" and "tyx".
    """
    with called(motion, locals(), ("series", "bvecs")) as run:
        world, names = run.world, [n for n in OF_MOTION if bvecs or not n.endswith(".bvec")]
        folder = Folder(Path(output), world, OF_MOTION, Inputs([series, bvecs]), overwrite)
        run.at_end.enter_context(folder.claimed(names))
        folder.mention_strangers(names, run.warn)
        whole = _opened(series, Stated.of(spacing, orientation, axes), world)
        if whole.frames == 1 and not whole.colour:  # Channels move between their exposures too.
            whole = replace(whole, frames=whole.channels, channels=1, vectors=None, tensors=False)
        source = one_channel(replace(whole, colour=False), channel) if whole.frames > 1 else whole
        require_choice(channel, [replace(whole, frames=1)])
        if source.frames < 2:
            raise InputError(
                f"{source.name} holds one volume; give a 4D series, "
                "or name its axis of time with --axes, or use `register`"
            )
        require("reference", reference, -1, source.frames, whole=True)
        grid = source.file_grid.grid
        memory.require(ALONE, grid.size, memory.FILES * pool.count(), source.name)
        if bvecs is not None:
            require_same_file(world, Path(bvecs))
        with world.together():
            gradients = None if bvecs is None else read_gradients(Path(bvecs), source.frames)
        mention_compiling(run)
        poses = find_poses(source, reference, run)
        matrices = poses.matrices @ np.linalg.inv(poses.matrices[reference])
        matrices[reference] = np.eye(4)
        if poses.blank:
            run.warn(
                f"volumes of {source.name} that show no anatomy take the pose of the nearest "
                f"that does: {', '.join(map(str, poses.blank))}"
            )
        if poses.failed:
            run.warn(
                f"volumes of {source.name} that could not be aligned take the pose of the nearest "
                f"that could: {', '.join(map(str, poses.failed))}"
            )
        draft = run.at_end.enter_context(folder.drafting())
        with staged(world) as staging:
            frames = _corrected(whole, matrices, world)
            write_image(staging, draft / "corrected.nii.gz", frames, source.file_grid, whole)
            for warning in source.warnings + losses(
                folder.path / names[0], source.file_grid, whole
            ):
                run.warn(warning)
            if gradients is not None:
                turned = gradients.turned_back(matrices, source.file_grid)
                staging.write(draft / "corrected.bvec", turned)
            table = parameters(matrices, grid)
            largest = table[1:, 6].max()
            rows = [
                "\t".join("n/a" if np.isnan(x) else f"{x + 0.0:.8g}" for x in row) for row in table
            ]
            staging.write(draft / "motion.tsv", "\n".join(["\t".join(COLUMNS), *rows, ""]))
            outcome = FAILED if poses.failed else UNCERTAIN if poses.blank else ALIGNED
            report: MotionReport = {
                **provenance(),
                **resources(world, run.seconds),
                "verdict": f"corrected steps of up to {largest:.2f} mm"
                + f", but failed to align {len(poses.failed)} of the volumes" * bool(poses.failed),
                "series": source.name,
                "reference": reference,
                "warnings": run.warnings,
                "mean_framewise_displacement": float(table[1:, 6].mean()),
                "matrices": matrices.tolist(),
                "blank_volumes": poses.blank,
                "failed_volumes": poses.failed,
                "other_contrast": poses.other_contrast,
            }
            staging.write(
                draft / PAGE,
                fill_page(report, outcome, "", "Motion", _charts(table)),
            )
        folder.publish(names[:-1], report)
        run.tell("output", report["verdict"])
        return matrices


def _opened(series: ImageLike, stated: Stated, world: World) -> Source:
    """Pages that nothing calls slices can only be frames here."""
    if stated.axes:
        return open_image(series, world, "series", stated=stated)
    source = open_image(series, world, "series")
    if "t" in source.axes or unnamed_axes(source.axes) not in source.assumptions:
        return open_image(series, world, "series", stated=stated) if stated else source
    axes = source.axes.replace("z", "t")
    return replace(stated, axes=axes).applied(source).noting(unnamed_axes(axes))


def _corrected(source: Source, matrices: Array, world: World) -> Iterator[Volume]:
    """Yield the volumes in order, each spread over the ranks."""
    grid = source.file_grid.grid

    def correct(index: int, volume: Volume) -> Array:
        placed = Grid(grid.shape, matrices[index % source.frames] @ grid.affine)
        still = Volume(placed, ALONE, np.broadcast_to(np.float32(0), (3, *grid.shape)))
        moved = resample_by(reader_for(volume, "lagrange"), grid, still, None).local
        moved.clip(*volume.range(), out=moved)
        # An outer slice that has moved by a voxel is still better told by itself than by air.
        wider = grid.window(-(margin := np.greater(grid.shape, 1) * 1), grid.shape + 2 * margin)
        if not wider.contains(move_points(wider.to_index, placed.corners).T).all():
            indices = CompositeTransform([]).indices(placed, wider)
            blank_outside(indices, wider, moved, backgrounds([sample_of(volume)])[0])
        return moved

    for indices, done in in_batches(correct, source, range(source.volumes), world):
        for turn in range(len(indices)):
            owner = turn % world.size
            layout = Layout.pencils(world, grid.shape)
            local = np.empty(layout.local_shape, np.float32)
            parts = (
                layout.overlaps(tuple(slice(0, n) for n in grid.shape))
                if owner == world.rank
                else ()
            )
            world.exchange(
                {rank: done[turn // world.size][box] for rank, box in parts}, {owner: local}
            )
            yield Volume(grid, world, local)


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
