"""Writes a result's folder."""

import json
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Box, FileGrid, last_axes
from claire_py.images.sampling import Sampling
from claire_py.io import matrices
from claire_py.io.reading import open_image
from claire_py.io.source import ONE_VOLUME, Contents, Source
from claire_py.io.staging import PARTIAL, Staging, explaining, make_folder, require_room, staged
from claire_py.io.writing import as_field, itk_components, write_image
from claire_py.kernels import threads
from claire_py.kernels.arrays import copied
from claire_py.kernels.backend import CPU
from claire_py.kernels.points import map_points
from claire_py.large import streams
from claire_py.large.paged import Paged
from claire_py.large.paging import paged
from claire_py.large.scratch import Scratch
from claire_py.large.streaming import ImageStream, write_stream
from claire_py.maps.composite import CompositeTransform
from claire_py.maps.mapping import jacobian, regrid_vectors
from claire_py.results import container
from claire_py.results.confidence import confidence_on
from claire_py.results.finished import Registration
from claire_py.results.folders import Folder
from claire_py.results.outputs import FEWER_FILES, PAGE, Outputs
from claire_py.results.ownership import OF_RESULT
from claire_py.results.report.contents import Report
from claire_py.results.report.page import render
from claire_py.results.report.resources import resources
from claire_py.runtime.memory import FILES, fits
from claire_py.runtime.world import ALONE
from claire_py.stored import Json

_CHUNKS = f"{PARTIAL}blocks"  # A stopped run of any release has its chunks under this name.
_ALL_AT_ONCE = 2 * FILES


class _OfWarp(NamedTuple):
    """A file whose every voxel follows from the warp at that voxel."""

    grid: FileGrid
    contents: Contents
    frames: Callable[[Volume], Iterable[Volume]]


def save_anew(finished: Registration, path: Path, outputs: Outputs, overwrite: bool) -> None:
    """For a result that no run is working on."""
    outputs, world = _available(finished, outputs), finished.world
    if finished.sheet is None:
        outputs = outputs.without("report")
    with Folder(path, world, OF_RESULT, finished.inputs, overwrite).claimed(
        outputs.names
    ) as folder:
        need = outputs.disk_bytes(finished.fixed, finished.moving, finished.in_chunks)
        require_room(path, need, world, FEWER_FILES)
        with folder.drafting():
            _save(finished, folder, outputs, lambda _: None)


def save_result(
    finished: Registration,
    folder: Folder,
    outputs: Outputs,
    tell: Callable[[str], None] = lambda _: None,
) -> None:
    """For the run that has claimed the folder. Chunks are kept if it is stopped."""
    outputs = _available(finished, outputs)
    if not finished.in_chunks:
        with folder.drafting():
            return _save(finished, folder, outputs, tell)
    if not (folder.resume and is_drafted(folder, finished.report, outputs)):
        folder.draft.begin(_draft_identity(finished.report, outputs), resume=False)
    with folder.draft.passing(kept_if_interrupted=True):
        _save(finished, folder, outputs, tell)


def _draft_identity(report: Json, outputs: Outputs) -> Json:
    files = {"format": outputs.format, "page": "report" in outputs.stems}
    return json.loads(
        json.dumps({"identity": report["identity"], "fill": report.get("fill"), **files})
    )


def is_drafted(folder: Folder, report: Json, outputs: Outputs) -> bool:
    """Tell whether a run with this identity and fill was stopped while it wrote its images.

    The rest of them must then come from the draft's result.h5, and not from a map found anew.
    """
    same = folder.draft.kept_identity() == _draft_identity(report, outputs)
    return folder.world.broadcast(same and (folder.draft.folder / container.NAME).exists())


def _available(finished: Registration, outputs: Outputs) -> Outputs:
    outputs = outputs.without("warped") if finished.warped is None else outputs
    return outputs if finished.mapping.flows else outputs.without("velocity")


def _save(
    finished: Registration, folder: Folder, outputs: Outputs, tell: Callable[[str], None]
) -> None:
    report = write_files(finished, folder.draft.folder, outputs, tell)
    folder.publish(outputs.names[:-1], report)
    container.follow(finished, folder.path)
    if not isinstance(finished.warped, Volume) and "warped" in outputs.stems:
        finished.warped = folder.path / outputs.image("warped")


def write_files(
    finished: Registration,
    place: Path,
    outputs: Outputs,
    tell: Callable[[str], None] = lambda _: None,
) -> Report:
    """Write all but report.json, and return what that is to say."""
    began, world, stems = time.perf_counter(), finished.world, outputs.stems
    matrix, fixed, moving = finished.mapping.matrix, finished.fixed, finished.moving
    report, in_chunks = finished.report, finished.in_chunks

    def write_page(staging: Staging) -> None:
        if finished.sheet is not None and "report" in stems:
            staging.write(place / PAGE, render(report, finished.sheet, world))

    make_folder(place, world)
    if in_chunks:
        with staged(world) as staging:
            write_page(staging)  # A run that goes on from here has no pictures.
            if not world.broadcast((place / container.NAME).exists()):
                container.write_result(staging, place, finished)
        _stream_images(finished, place, outputs, Scratch(place / _CHUNKS, world, tell))
    with staged(world) as staging:
        if not in_chunks:
            _write_whole(finished, staging, place, outputs)
        if "fsl" in stems:
            staging.write(place / "fsl_affine.mat", matrices.fsl_text(matrix, fixed, moving))
        if "affine" in stems:
            staging.write(place / "affine.txt", matrices.itk_text(matrix, fixed))
        backend = finished.mapping.backend
        # Otherwise it is saved anew, and what the run used is known already.
        if finished.sheet is not None and report.get("device", backend.name).startswith(
            backend.name
        ):
            seconds = report["seconds"] + time.perf_counter() - began
            fft = report.get("fft", {}).get("transforms")
            report = {**report, **resources(world, seconds, backend, fft)}
        write_page(staging)
    return report


def _fields(finished: Registration) -> dict[str, _OfWarp]:
    fixed, moving = finished.fixed, finished.moving

    def as_itk(grid: FileGrid) -> _OfWarp:
        return _OfWarp(grid, as_field(grid), lambda warp: itk_components(warp, grid))

    return {
        "warp": as_itk(fixed),
        "fsl": _OfWarp(fixed, Contents(channels=3), lambda warp: _fsl_warp(warp, fixed, moving)),
        "velocity": as_itk(fixed),
        "inverse_warp": as_itk(moving),
    }


def _write_whole(finished: Registration, staging: Staging, place: Path, outputs: Outputs) -> None:
    """A file takes its bytes from one thread at a time, so the files are written side by side."""
    fixed, mapping, fields = finished.fixed, finished.mapping, _fields(finished)
    makers: dict[str, Callable[[], Volume]] = {
        "warped": finished.warped_volume,
        "warp": finished.warp,
        "jacobian": lambda: jacobian(finished.warp()),
        "confidence": finished.confidence_volume,
        "fsl": finished.warp,
        "velocity": lambda: _in_world(mapping.flows[0].velocity, fixed),
        "inverse_warp": lambda: finished.warp(inverse=True),
    }

    def write(stem: str) -> None:
        if stem == "result":
            with explaining(place / container.NAME):
                container.write_result(staging, place, finished)
            return
        grid, contents, frames = fields.get(stem, (fixed, ONE_VOLUME, lambda one: [one]))
        with explaining(target := place / outputs.image(stem)):
            write_image(staging, target, frames(makers[stem]()), grid, contents)

    stems = ["result", *(stem for stem in makers if stem in outputs.stems)]
    largest = max(fixed.grid.size, finished.moving.grid.size)
    alone = finished.world.size == 1 and mapping.backend is CPU and threads.count() > 1
    if alone and isinstance(finished.warped, Volume) and fits(ALONE, largest, _ALL_AT_ONCE):
        if {"warp", "jacobian", "fsl"} & {*stems}:
            finished.warp()  # It is kept, so that no two threads make it.
        threads.each(write, stems[::-1])
    else:
        for stem in stems:
            if stem in ("velocity", "inverse_warp"):
                mapping.release()
            write(stem)
    mapping.release()


def _stream_images(finished: Registration, place: Path, outputs: Outputs, scratch: Scratch) -> None:
    """Write those that a stopped run has not finished."""
    fixed, mapping, fields = finished.fixed, finished.mapping.replicated(), _fields(finished)

    def write(stem: str, make: Callable[[], ImageStream]) -> None:
        target = place / outputs.image(stem)
        if stem in outputs.stems and not finished.world.broadcast(target.exists()):
            with staged(finished.world) as staging:
                write_stream(staging, target, make(), scratch)

    def warped() -> ImageStream:
        if isinstance(finished.warped, Source):
            image, composite = finished.warped, mapping.composite()
        else:
            assert isinstance(finished.warped, Path)
            image = open_image(finished.warped, finished.world, in_chunks=True)
            composite = CompositeTransform([])
        image, sampling = paged(image, scratch, "moving"), Sampling(fill=finished.fill)
        return streams.carried(composite, image, fixed, sampling, finished.world, grey=True)

    def velocity() -> CompositeTransform:
        flow = mapping.flows[0].velocity
        steps = flow.grid.affine[:3, :3]
        whole = Paged(flow.grid, lambda box: copied(flow.local[last_axes(*box)]), steps, 3, True)
        return CompositeTransform([(whole,)]).on(mapping.backend)

    def confidence() -> ImageStream:
        def make(box: Box) -> list[Array]:
            return [confidence_on(finished.stored_confidence(), fixed.grid.part(box)).local]

        return ImageStream(fixed, ONE_VOLUME, np.dtype(np.float32), make)

    write("warped", warped)
    write("confidence", confidence)
    write("warp", lambda: streams.of_warp(mapping.composite(), *fields["warp"]))
    write("jacobian", lambda: streams.jacobian(mapping.composite(), fixed))
    write("fsl", lambda: streams.of_warp(mapping.composite(), *fields["fsl"]))
    write("velocity", lambda: streams.of_warp(velocity(), *fields["velocity"]))
    write("inverse_warp", lambda: streams.of_warp(mapping.composite(True), *fields["inverse_warp"]))
    mapping.release()


def _fsl_warp(warp: Volume, fixed: FileGrid, moving: FileGrid) -> list[Volume]:
    here, there = map(matrices.fsl_space, (fixed, moving))
    nodes = (there - here) @ warp.grid.affine
    nodes[:, 3] += nodes[:, :3] @ warp.layout.origin
    parts = map_points(there, warp.local, nodes, np.empty_like(warp.local))
    return [warp.holding(part) for part in parts]


def _in_world(velocity: Volume, fixed: FileGrid) -> Volume:
    """Return a velocity in millimetres, on the fixed grid."""
    parts = regrid_vectors(velocity, fixed.grid, 3, 0.0).local
    map_points(velocity.grid.affine, parts, np.zeros((4, 4)), parts)
    return Volume(fixed.grid, velocity.world, parts)
