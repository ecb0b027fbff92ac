"""Writes a result's folder."""

import json
import time
from collections.abc import Callable
from pathlib import Path

from claire_py.fields.volume import Volume
from claire_py.io import matrices
from claire_py.io.staging import PARTIAL, Staging, explaining, make_folder, require_room, staged
from claire_py.io.transforms.itk_writing import matlab_bytes, write_composite
from claire_py.io.writing import write_image
from claire_py.kernels import threads
from claire_py.kernels.backend import CPU
from claire_py.large.scratch import Scratch
from claire_py.large.streaming import write_composite_stream, write_stream
from claire_py.results import container
from claire_py.results.finished import Registration
from claire_py.results.folders import Folder
from claire_py.results.outputs import ANTS_AFFINE, FEWER_FILES, PAGE, Outputs
from claire_py.results.ownership import OF_RESULT
from claire_py.results.report.contents import Report
from claire_py.results.report.page import render
from claire_py.results.report.resources import resources
from claire_py.results.result_images import images_of
from claire_py.runtime.memory import FILES, fits
from claire_py.runtime.world import ALONE
from claire_py.stored import Json

_CHUNKS = f"{PARTIAL}blocks"  # A stopped run of any release has its chunks under this name.
_ALL_AT_ONCE = 2 * FILES
_OF_THE_WARP = {"warp", "jacobian", "log_jacobian", "fsl", "ants", "composite"}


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
    files: dict[str, object] = {"format": outputs.format, "page": "report" in outputs.stems}
    later = {"dtype": report.get("dtype"), "zarr_version": outputs.older_zarr}
    files |= {key: value for key, value in later.items() if value}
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
    outputs = outputs.without("inverse_warped") if finished.inverse_warped is None else outputs
    return outputs if finished.mapping.flows else outputs.without("velocity")


def _save(
    finished: Registration, folder: Folder, outputs: Outputs, tell: Callable[[str], None]
) -> None:
    report = write_files(finished, folder.draft.folder, outputs, tell)
    folder.publish(outputs.names[:-1], report)
    container.follow(finished, folder.path)
    if not isinstance(finished.warped, Volume) and "warped" in outputs.stems:
        finished.warped = folder.path / outputs.image("warped")
    if not isinstance(finished.inverse_warped, Volume) and "inverse_warped" in outputs.stems:
        finished.inverse_warped = folder.path / outputs.image("inverse_warped")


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
        if "ants" in stems:
            staging.write(place / ANTS_AFFINE, matlab_bytes(matrix, fixed))
        backend = finished.mapping.backend
        # Otherwise it is saved anew, and what the run used is known already.
        if finished.sheet is not None and report.get("device", backend.name).startswith(
            backend.name
        ):
            seconds = report["seconds"] + time.perf_counter() - began
            fft = report.get("fft", {}).get("transforms")
            report = {**report, **resources(world, seconds, backend, fft)}
        write_page(staging)
    return {**report, "zarr_version": outputs.older_zarr} if outputs.older_zarr else report


def _write_whole(finished: Registration, staging: Staging, place: Path, outputs: Outputs) -> None:
    """A file takes its bytes from one thread at a time, so the files are written side by side."""
    mapping, images = finished.mapping, images_of(finished, outputs)

    def write(name: str) -> None:
        with explaining(target := place / name):
            if name == container.NAME:
                return container.write_result(staging, place, finished)
            grid, contents, whole, _, matrix, _ = images[name]
            if matrix is None:
                write_image(staging, target, whole(), grid, contents, False, outputs.zarr_version)
            else:
                write_composite(staging.path(target), matrix, whole(), grid, mapping.world)

    # These need the inverse, of which the map keeps one copy, so one thread makes them all.
    spent = [name for name, image in images.items() if image.spent]
    names = [container.NAME, *(name for name in images if name not in spent)]
    largest = max(finished.fixed.grid.size, finished.moving.grid.size)
    alone = finished.world.size == 1 and mapping.backend is CPU and threads.count() > 1
    room = _ALL_AT_ONCE * max(1, len(images) // 4)
    if alone and isinstance(finished.warped, Volume) and fits(ALONE, largest, room):
        if _OF_THE_WARP & outputs.stems:
            finished.warp()  # It is kept, so that no two threads make it.
        threads.each(lambda some: list(map(write, some)), [spent, *([one] for one in names[::-1])])
    else:
        for name in names:
            write(name)
        mapping.release()
        for name in spent:
            write(name)
    mapping.release()


def _stream_images(finished: Registration, place: Path, outputs: Outputs, scratch: Scratch) -> None:
    """Write those that a stopped run has not finished."""
    mapping = finished.mapping.replicated()
    for name, image in images_of(finished, outputs).items():
        if not finished.world.broadcast((target := place / name).exists()):
            with staged(finished.world) as staging:
                stream = image.stream(mapping, scratch)
                if image.matrix is None:
                    write_stream(staging, target, stream, scratch, outputs.zarr_version)
                else:
                    write_composite_stream(staging, target, image.matrix, stream, scratch)
    mapping.release()
