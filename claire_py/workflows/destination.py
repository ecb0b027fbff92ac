"""Where a registration's files go: their folder, the room for them, and what they cannot hold."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from claire_py.errors import InputError
from claire_py.images.sampling import Sampling, aliasing, footprint
from claire_py.io.inputs import Inputs
from claire_py.io.nifti_header import is_sheared
from claire_py.io.source import ONE_VOLUME, Source
from claire_py.io.staging import require_room
from claire_py.io.writing import losses
from claire_py.large.paging import disk_bytes
from claire_py.large.scratch import Scratch
from claire_py.options import Options
from claire_py.pipeline.schedules import finest_shrink
from claire_py.results.finished import Registration
from claire_py.results.folders import Folder
from claire_py.results.outputs import ANTS_WARP, FEWER_FILES, IMAGES, ON_THE_MOVING_GRID, Outputs
from claire_py.results.ownership import OF_RESULT
from claire_py.runtime.run import Run

_TILES = 12  # Bytes a voxel on the disk, for a specimen that fills half of its image.
TILED_METRICS = ("auto", "lncc", "ncc")


class Destination(NamedTuple):
    folder: Folder | None
    outputs: Outputs
    sampling: Sampling


def with_velocity_if_any(outputs: Outputs, options: Options, run: Run) -> Outputs:
    if "velocity" not in outputs.stems or "diffeo" in options.stages:
        return outputs
    run.warn("only the diffeo stage has a velocity, so none is saved; add it to --stages")
    return outputs.without("velocity")


def claimed_folder(
    output: str | os.PathLike[str] | None,
    outputs: Outputs,
    inputs: Inputs,
    overwrite: bool,
    resume: bool,
    run: Run,
) -> Folder | None:
    if output is None:
        if resume:
            raise InputError("there is nothing to resume without an output folder; name it")
        return None
    folder = Folder(Path(output), run.world, OF_RESULT, inputs, overwrite, resume)
    run.at_end.enter_context(folder.claimed(outputs.names, checkpoints=True))
    folder.mention_strangers(outputs.names, run.warn)
    return folder


def require_disk(
    sources: Sequence[Source],
    options: Options,
    files: Destination,
    scratch: Scratch,
    in_chunks: bool,
) -> None:
    world, (fixed, moving), need = scratch.world, (one.file_grid for one in sources), 0.0
    if in_chunks:
        need += sum(disk_bytes(source, world) for source in sources)
        tiled = "diffeo" in options.stages and options.metric in TILED_METRICS
        need += tiled * _TILES * fixed.grid.size / finest_shrink(options) ** len(fixed.grid.axes)
    if (folder := files.folder) is not None:
        need += files.outputs.disk_bytes(fixed, moving, in_chunks) - folder.draft.bytes_held()
    if need:
        place = folder.path if folder else scratch.folder
        require_room(place, need - scratch.bytes_held(), world, FEWER_FILES)


def warn_of_losses(finished: Registration, folder: Path, outputs: Outputs, run: Run) -> None:
    fixed, moving, notes = finished.fixed, finished.moving, list[str]()
    if "warped" in outputs.stems:
        steps = footprint(moving.grid, finished.mapping.matrix, fixed.grid)
        remedy = "for means in place of `warped`, use `apply` with --interpolation area"
        notes += aliasing(finished.report["moving"], steps, remedy)
    on_fixed = [stem for stem in IMAGES if stem not in ON_THE_MOVING_GRID]
    for stems, grid in ((on_fixed, fixed), (ON_THE_MOVING_GRID, moving)):
        saved = [stem for stem in stems if stem in outputs.stems]
        if saved and is_sheared(grid):  # One warning serves all files on that grid.
            notes += losses(folder / outputs.image(saved[0]), grid, ONE_VOLUME)
    if "ants" in outputs.stems and is_sheared(fixed):
        notes.append(f"{ANTS_WARP} lies on a sheared grid, which ANTs refuses; save the composite")
    for note in notes:
        run.warn(note)
    known = finished.report["warnings"]
    known += [note for note in run.warnings if note not in known]
