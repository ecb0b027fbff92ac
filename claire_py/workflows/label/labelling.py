"""`label`: registers atlases to a target, fuses their labels, and measures each region."""

import functools
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from claire_py.errors import AlignmentError, ClaireError, InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Box, FileGrid
from claire_py.images.intensities import window_of
from claire_py.images.sampling import Sampling
from claire_py.io.inputs import Inputs
from claire_py.io.reading import ImageLike, open_image, open_single
from claire_py.io.source import ONE_VOLUME, Source
from claire_py.io.staging import PARTIAL, staged
from claire_py.io.stated import Stated
from claire_py.large import streams
from claire_py.large.paging import paged
from claire_py.large.reducing import reduced, shape_with
from claire_py.large.scratch import Scratch
from claire_py.large.streaming import ImageStream, write_stream
from claire_py.pose.verdict import ALIGNED, UNCERTAIN
from claire_py.results.chain import Chain
from claire_py.results.container import read_result
from claire_py.results.folders import Folder
from claire_py.results.outputs import PAGE
from claire_py.results.ownership import OF_LABELLING, SUMMARY, report_in
from claire_py.results.report.contents import LabellingReport, SummaryRow, provenance
from claire_py.results.report.facing import Facing
from claire_py.results.report.resources import resources
from claire_py.results.report.study import labelled_planes, render_study, shown_above
from claire_py.results.summary import csv_text, summary_text
from claire_py.runtime.run import Listener, Run, called
from claire_py.runtime.world import ALONE, Communicator, World
from claire_py.stored import rebuilt
from claire_py.workflows.batch.pairs import reopened
from claire_py.workflows.batch.sharing import register_all
from claire_py.workflows.batch.study import (
    checked,
    inputs_of,
    require_kind,
    require_unused,
    summed_up,
)
from claire_py.workflows.batch.table import OPTIONS, PairJob, require_names
from claire_py.workflows.label.fusion import BoxReader, CarriedAtlas, fused
from claire_py.workflows.template.subjects import stems_of

LABELS, VOLUMES = OF_LABELLING[:2]
_ATLASES = "atlases/"
_SMALL_SIDE = {2: 600, 3: 200}  # Of the copies that give a window of intensities, and pictures.
_TYPES = np.uint8, np.int16, np.uint16, np.int32, np.uint32, np.int64


def label(
    target: ImageLike,
    atlases: Sequence[tuple[ImageLike, ImageLike]],
    output: str | os.PathLike[str],
    *,
    threads: int | None = None,
    memory: str | int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Listener | None = None,
    comm: Communicator = None,
    **options: object,
) -> LabellingReport:
    """Write labels.nii.gz and volumes.csv to the folder `output`, and return the report.

    atlases: pairs of an image, in the target's contrast, and its label map.
    options: those of `register`, whose fixed image is the target.
    An atlas that fails to align is left out, with a warning.
    """
    with called(label, locals(), ("target", "atlases"), OPTIONS) as run:
        world, common = run.world, {"save": "report", **checked(options)}
        dtype = _require_usable(target, atlases, common, world)
        with world.together():
            require_names(names := stems_of([image for image, _ in atlases], "atlas"))
        jobs = [PairJob(n, target, one[0], common) for n, one in zip(names, atlases, strict=True)]
        results, maps = Path(output, _ATLASES), [labels for _, labels in atlases]
        inputs = inputs_of(jobs, Inputs(maps), results, run)
        folder = Folder(Path(output), world, OF_LABELLING, inputs, overwrite, resume)
        run.at_end.enter_context(folder.claimed(OF_LABELLING))
        require_kind(folder.path, "atlases", overwrite, run)
        if not (resume or overwrite):
            require_unused(jobs, results, run)
        register_all(jobs, results, resume, overwrite, run)
        rows, pictures = summed_up(jobs, results, run)
        used = _usable(rows, run)
        chosen = [(job, one) for job, one in zip(jobs, maps, strict=True) if job.name in used]
        with folder.drafting() as draft:
            scratch = Scratch(
                draft / f"{PARTIAL}work", world, functools.partial(run.tell, "fusion")
            )
            source, small = _fuse(chosen, results, dtype, draft / LABELS, scratch, run)
            found = paged(open_image(draft / LABELS, world, in_chunks=True), scratch, "fused")
            volumes = _volumes(found, world)
            doubted = sum(row["verdict"] == UNCERTAIN for row in rows)
            report: LabellingReport = {
                **provenance(),
                **resources(world, run.seconds),
                "verdict": f"{len(used)} of {len(rows)} atlases give {len(volumes)} regions"
                + f", but {doubted} of them may not be aligned" * bool(doubted),
                "warnings": run.warnings,
                "target": source.name,
                "atlases": rows,
                "volumes": {str(number): size for number, _, size in volumes},
            }
            regions = _small(found, world, labels=True)
            planes = labelled_planes(
                small, regions, Facing.of(source.file_grid, source.shows_sides)
            )
            above = shown_above("The fused regions", planes, "fixed", "edges")
            measure = "area_mm2" if small.grid.planar else "volume_mm3"
            with staged(world) as staging:
                staging.write(draft / VOLUMES, csv_text(("label", "voxels", measure), volumes))
                staging.write(draft / SUMMARY, summary_text(rows))
                staging.write(draft / PAGE, render_study(report, rows, pictures, _ATLASES, above))
            folder.publish(OF_LABELLING[:-1], report)
        if common.get("strict") and any(row["verdict"] != ALIGNED for row in rows):
            raise AlignmentError(
                "--strict stops here, as not all atlases are aligned; see the report"
            )
        return world.broadcast(cast(LabellingReport, report_in(folder.path)))


def _require_usable(
    target: ImageLike,
    atlases: Sequence[tuple[ImageLike, ImageLike]],
    options: dict[str, object],
    world: World,
) -> np.dtype:
    """Refuse what is plainly wrong before any work; return the type that holds all labels."""
    if not atlases or not all(isinstance(one, list | tuple) and len(one) == 2 for one in atlases):
        raise InputError("there is no list of atlases; give an image and its labels for each")

    def opened(image: ImageLike, side: str) -> Source:
        given = {name: options.get(side + name) for name in ("spacing", "orientation", "axes")}
        stated = rebuilt(Stated.of, given, side=side)
        return open_image(image, world, in_chunks=True, stated=stated)

    opened(target, "fixed_")
    kinds = []
    for image, labels in atlases:
        own = opened(image, "moving_")
        regions = open_single(labels, world, "label map", own.file_grid, True).label_map()
        if not regions.file_grid.grid.meets(own.file_grid.grid):
            raise InputError(f"{regions.name} lies outside {own.name}; give labels in its space")
        with world.together():
            kinds += _ends(regions) if world.leads else []
    low, high = world.broadcast((min(kinds, default=0), max(kinds, default=0)))
    return np.dtype(next(t for t in _TYPES if np.iinfo(t).min <= low and high <= np.iinfo(t).max))


def _ends(labels: Source) -> list[int]:
    ends = [0]
    for voxels in labels.slabs():
        if not (np.abs(voxels) < 2**53).all() or (voxels.dtype.kind == "f" and (voxels % 1).any()):
            raise InputError(
                f"{labels.name} holds numbers that are no labels; "
                "give each atlas's image first, and then its map of whole numbers"
            )
        ends += [int(voxels.min()), int(voxels.max())]
    return ends


def _usable(rows: Sequence[SummaryRow], run: Run) -> set[str]:
    used = {row["name"] for row in rows if row["verdict"] in (ALIGNED, UNCERTAIN)}
    if not used:
        kind = InputError if all(row.get("status") == 2 for row in rows) else ClaireError
        raise kind(f"no atlas could be used, and for {rows[-1]['name']}, {rows[-1]['reason']}")
    for row in rows:
        if row["name"] not in used:
            run.warn(f"{row['name']} is left out: {row['reason']}")
        elif remark := row["reason"] or row["flags"]:
            run.warn(f"{row['name']}: {remark}")
    return used


def _small(image: Source, world: World, labels: bool = False) -> Volume:
    grid = image.file_grid
    shape = shape_with(grid, grid.grid.longest_side / _SMALL_SIDE[len(grid.grid.axes)])
    small = reduced(image, shape, world, labels).source
    return small.frame(world, dtype=np.float64) if labels else small.grey(world)


def _scaled(read: BoxReader, small: Volume) -> BoxReader:
    low, top = window_of(small.thinned(100_000).local)[:2]
    return lambda box: (read(box) - np.float32(low)) / np.float32(top - low or 1)


def _fuse(
    atlases: Sequence[tuple[PairJob, ImageLike]],
    results: Path,
    dtype: np.dtype,
    file: Path,
    scratch: Scratch,
    run: Run,
) -> tuple[Source, Volume]:
    """Return the target, and a small copy. The atlases wait on the disk, so any number will do."""
    world, carried = run.world, []
    quiet = Scratch(scratch.folder / "chunks", world)

    def stored(stream: ImageStream, name: str) -> BoxReader:
        with staged(world) as staging:
            write_stream(staging, path := scratch.path(f"{name}.nii"), stream, quiet)
        source = replace(open_image(path, world, in_chunks=True), file_grid=stream.grid)
        return lambda box: source.inner(box, 0)

    for number, (job, labels) in enumerate(atlases):
        finished = read_result(results / job.name, world)
        image, grid = reopened(job, finished, "moving"), finished.fixed
        regions = open_single(labels, world, "label map", finished.moving, True).label_map()
        for warning in regions.warnings:
            run.warn(warning)
        whole = Chain([finished], world).in_chunks(image, quiet)
        image, regions = paged(image, quiet, "image"), paged(regions, quiet, "labels")
        greys = streams.carried(whole, image, grid, Sampling(fill=np.nan), world, grey=True)
        votes = streams.carried(whole, regions, grid, Sampling("vote", True, None, dtype), world)
        read = _scaled(stored(greys, f"image{number}"), _small(image, world))
        carried.append(CarriedAtlas(read, stored(votes, f"labels{number}")))
        run.tell("fusion", f"{number + 1} of {len(atlases)}, {job.name} is carried")
    target = reopened(atlases[0][0], finished, "fixed")
    for warning in target.warnings:
        run.warn(warning)
    small = _small(readable := paged(target, quiet, "target"), world)
    here = _scaled(lambda box: readable.grey(ALONE, box).local, small)

    def make(box: Box) -> list[Array]:
        return [fused(here, carried, box, grid.grid.shape, dtype)]

    with staged(world) as staging:
        write_stream(staging, file, ImageStream(grid, ONE_VOLUME, dtype, make, True), scratch)
    return target, small


def _volumes(labels: Source, world: World) -> list[tuple[int, int, float]]:
    """Return each label but 0, with its count of voxels and its size."""
    counts = Counter[int]()
    with world.together():
        for voxels in labels.slabs() if world.leads else ():
            numbers, times = np.unique(voxels, return_counts=True)
            counts.update(dict(zip(numbers.tolist(), times.tolist(), strict=True)))
    voxel = _voxel_size(labels.file_grid)
    return [(n, count, count * voxel) for n, count in sorted(world.broadcast(counts).items()) if n]


def _voxel_size(grid: FileGrid) -> float:
    steps = grid.grid.affine[:3, grid.grid.axes]
    return float(np.sqrt(np.linalg.det(steps.T @ steps)))
