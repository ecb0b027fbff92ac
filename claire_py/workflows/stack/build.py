"""`stack`: the volume of serial sections, with each section's result."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import cast

from claire_py.errors import InputError
from claire_py.groupwise.turns import is_mirrored
from claire_py.images.prepared import PreparedImage
from claire_py.io.inputs import Inputs
from claire_py.io.reading import ChannelChoice, ImageLike, open_single, to_register
from claire_py.io.staging import require_room, staged
from claire_py.io.stated import Spacing, Stated, one_length
from claire_py.options import CHOICES, OUTPUTS, choose
from claire_py.pipeline.warming import mention_compiling
from claire_py.pose.verdict import ALIGNED
from claire_py.results.folders import Folder
from claire_py.results.members import Members
from claire_py.results.outputs import FEWER_FILES, PAGE, Outputs
from claire_py.results.ownership import OF_STACK, SECTIONS, SUMMARY, report_in
from claire_py.results.report.contents import StackReport
from claire_py.runtime import devices, memory
from claire_py.runtime.dealing import deputies_of, in_waves, lanes_for
from claire_py.runtime.run import Listener, Run, called
from claire_py.runtime.world import ALONE, Communicator, World
from claire_py.stored import Json
from claire_py.workflows.cache import RegistrationCache
from claire_py.workflows.stack.holding import MOST_VOXELS
from claire_py.workflows.stack.links import Copies, LinkTable
from claire_py.workflows.stack.outcome import StackWriter
from claire_py.workflows.stack.posing import pose_sections
from claire_py.workflows.stack.report import reported
from claire_py.workflows.stack.rounds import StackRounds
from claire_py.workflows.stack.schedule import StackScale, aligned, held
from claire_py.workflows.stack.sections import (
    BYTES_OF_A_COPY,
    Section,
    SectionCopy,
    no_finer_than,
    open_sections,
    usual_pixel,
    warnings_of,
    working_pixel,
)
from claire_py.workflows.stack.volume import LONGEST_SIDE, StackLayout, own_frame, write_volume

NAME = OF_STACK[0]
_READING = 40  # Bytes for each pixel of a section.


def stack(
    sections: ImageLike | Sequence[ImageLike],
    output: str | os.PathLike[str],
    *,
    thickness: str | float | None = None,
    volume: ImageLike | None = None,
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
) -> StackReport:
    """Rebuild the volume that 2D sections were cut from; return its report.

    Writes volume.nii.gz and the reports to the folder `output`, and to sections/STEM within it
    a result whose fixed image is that section's plane of the volume.
    sections: a list of images, a folder of pictures, or one 3D image whose slices they are.
    thickness: from one plane to the next, in mm or as in "20um".
    volume: a 3D image that holds the shape, such as an MRI scan or an atlas. The volume then lies
    in its world.
    spacing, orientation, axes: of all sections, in place of what their files say.
    save: each section's files, as for `register`.
    """
    with called(stack, locals(), ("sections", "volume")) as run:
        world, stated = run.world, Stated.of(spacing, orientation, axes)
        given = None if thickness is None else one_length(thickness, "--thickness")
        choose("device", device, CHOICES["device"])
        outputs = Members.outputs_of(save, OUTPUTS)
        folder = Folder(
            Path(output), world, OF_STACK, Inputs([sections, volume]), overwrite, resume
        )
        run.at_end.enter_context(folder.claimed(OF_STACK, checkpoints=True))
        opened = open_sections(sections, world, channel, stated)
        if save is None and max(max(one.grid.shape) for one in opened) > LONGEST_SIDE:
            outputs = Members.outputs_of(None, ("result", "affine"))
        names = [f"{SECTIONS}/{one.stem}/{name}" for one in opened for name in outputs.names]
        folder.require_free(names)
        folder.mention_strangers([*OF_STACK, *names], run.warn)
        _require_disk(opened, outputs, folder)
        holder, notes = (None, []) if volume is None else _volume(volume, world)
        pixel = working_pixel(opened)
        copies = _copies(opened, pixel, channel, device, run)
        apart, sure = _thickness(opened, given)
        identity = _identity(opened, copies, apart, holder)
        if folder.is_complete(identity, [NAME, *names]):
            run.tell("output", "the stack is complete already")
            return _report_in(folder)
        cache = RegistrationCache.of_draft(folder, identity, run)
        mention_compiling(run, solver=holder is not None)
        stems, planes = [one.stem for one in opened], [one.plane for one in opened]
        deputies = deputies_of(StackRounds.__module__, world, run.backend, run.at_end)
        table = LinkTable(Copies.of(copies, run.backend), cache, run, deputies)
        with cache.dropped_if_refused():
            rounds = StackRounds(
                table.copies, pose_sections(table, stems, run), planes, run, deputies
            )
        notes += warnings_of(opened)
        if not sure and holder is None:
            notes.append(
                f"the sections are taken to be {apart:g} mm apart; state it with --thickness"
            )
        for note in notes:
            run.warn(note)
        first = next(i for i in rounds.sound if not is_mirrored(rounds.posed.matrices[i]))
        like, placed = opened[first].header.file_grid, aligned(rounds, cache)
        scale, frame, found = (
            StackScale(own_frame(copies[first], like), apart / pixel, sure),
            None,
            ALIGNED,
        )
        if holder is not None:
            placed, frame, found = held(
                rounds, placed, planes, holder.on(run.backend), scale, cache
            )
        placed = rounds.with_the_torn(placed)
        layout = StackLayout.of(
            opened, copies[first], like, placed.lattice.region, scale.step, frame
        )
        results = Members(
            folder.draft.folder / SECTIONS, outputs, identity, str(folder.path / NAME), run.backend
        )
        writer = StackWriter(opened, rounds, placed, layout, channel, results)
        with staged(world) as staging:
            draft = folder.draft.path("")
            write_volume(
                staging.path(draft / NAME), writer.planes(), layout.grid, writer.kind, world
            )
            report = reported(writer, holder.name if holder else "", found, staging, draft)
        folder.publish([NAME, *names, SUMMARY, PAGE], report)
        cache.clear()
        return _report_in(folder)


def _report_in(folder: Folder) -> StackReport:
    return folder.world.broadcast(cast(StackReport, report_in(folder.path)))


def _require_disk(sections: Sequence[Section], outputs: Outputs, folder: Folder) -> None:
    grids = [one.header.file_grid for one in sections]
    need = sum(outputs.disk_bytes(grid, grid, False) for grid in grids)
    require_room(folder.path, need - folder.draft.bytes_held(), folder.world, FEWER_FILES)


def _volume(image: ImageLike, world: World) -> tuple[PreparedImage, list[str]]:
    """Return a copy that every rank holds, and the warnings about its file."""
    source = open_single(image, world, "volume", in_chunks=True)
    if (grid := source.file_grid.grid).planar:
        raise InputError(f"{source.name} is 2D; give a 3D image as --volume, or drop the option")
    voxel = ((grid.spacing * grid.shape).prod() / MOST_VOXELS) ** (1 / 3)
    with world.together():
        small = no_finer_than(source, voxel).grey(ALONE)
        return PreparedImage.of(source.name, small, None), source.warnings


def _copies(
    sections: Sequence[Section], pixel: float, channel: ChannelChoice, device: str, run: Run
) -> list[SectionCopy]:
    """This reads every section, so a damaged file is refused before any work."""
    sizes = [(one.grid.spacing * one.grid.shape)[1:].prod() / pixel**2 for one in sections]
    need = memory.INTERPRETER + BYTES_OF_A_COPY * sum(sizes)
    memory.require_bytes(run.world, need, f"a stack of {len(sections)} sections", ", or split it")

    def copy_of(section: Section) -> SectionCopy:
        source = no_finer_than(to_register(section.whole(), channel), pixel)
        return SectionCopy.of(source.grey(ALONE), pixel)

    lanes = lanes_for(run.world, _READING * max(one.grid.size for one in sections))
    copies = list(in_waves(run.world, copy_of, sections, lambda one: one, lanes))
    devices.choose(run, device, max(sizes))
    return copies


def _thickness(sections: Sequence[Section], given: float | None) -> tuple[float, bool]:
    """Return it, and whether it is known in the unit of the pixels. A 3D image has its own."""
    header = sections[0].header
    cut = len({one.header.name for one in sections}) == 1
    own = float(header.file_grid.spacing[2]) if cut else usual_pixel(sections)
    stated = given is not None or (cut and not any("along z" in n for n in header.assumptions))
    return given or own, stated and not header.unsized


def _identity(
    sections: Sequence[Section],
    copies: Sequence[SectionCopy],
    apart: float,
    volume: PreparedImage | None,
) -> Json:
    each = [
        (one.stem, one.plane, copy.checksum, one.header.file_grid.affine.round(9).tolist())
        for one, copy in zip(sections, copies, strict=True)
    ]
    return {
        "command": "stack",
        "set of sections": hashlib.sha256(ascii(each).encode()).hexdigest()[:16],
        "--thickness": apart,
        "--volume": volume and volume.fingerprint + volume.checksum,
    }
