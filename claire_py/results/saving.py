"""Writes a result's folder."""

import json
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from claire_py.geometry import FileGrid, last_axes
from claire_py.io import matrices
from claire_py.io.paging import paged
from claire_py.io.reading import open_image
from claire_py.io.scratch import Scratch
from claire_py.io.source import ONE_VOLUME, Contents, Source
from claire_py.io.staging import Staging, make_folder, require_room, staged
from claire_py.io.streaming import Stream, write_stream
from claire_py.io.writing import as_field, itk_components, write_image
from claire_py.kernels.arrays import copied, stacked
from claire_py.kernels.points import map_points
from claire_py.parallel.volume import Volume
from claire_py.report.page import render
from claire_py.results import container, folders, streams
from claire_py.results.finished import Finished
from claire_py.runtime.run import resources
from claire_py.transport.mapping import jacobian, regrid
from claire_py.transport.paged import Paged
from claire_py.transport.route import Route


class _OfWarp(NamedTuple):
    """A file whose every voxel follows from the warp at that voxel."""

    grid: FileGrid
    contents: Contents
    frames: Callable[[Volume], Iterable[Volume]]


def save_result(
    finished: Finished,
    folder: Path,
    format: str,
    save: str | Sequence[str] | None,
    overwrite: bool,
    scratch: Scratch | None = None,
) -> None:
    """scratch: that of the run which has found the map, and has made sure of the room."""
    began, world = time.perf_counter(), finished.world
    folders.claim(folder, world, format, save, overwrite)
    stems = set(folders.stems(save)) - ({"warped"} if finished.warped is None else set())
    stems -= set() if finished.mapping.flows else {"velocity"}
    in_blocks = finished.in_blocks
    if scratch is None:
        need = folders.disk_bytes(finished.fixed, finished.moving, format, stems, in_blocks)
        require_room(folder, need, world, folders.FEWER_FILES)
    outputs = Scratch(folder / folders.BLOCKS, world, *([scratch.tell] if scratch else []))
    make_folder(folder, world)
    with staged(world) as staging:
        container.write_result(staging, folder, finished)
        if in_blocks:
            outputs.clear()
            with outputs.passing():
                _stream_images(finished, staging, folder, format, stems, outputs)
        else:
            _write_images(finished, staging, folder, format, stems)
        matrix, fixed, moving = finished.mapping.matrix, finished.fixed, finished.moving
        if "fsl" in stems:
            staging.write(folder / "fsl_affine.mat", matrices.fsl_text(matrix, fixed, moving))
        if "affine" in stems:
            staging.write(folder / "affine.txt", matrices.itk_text(matrix, fixed))
        report = finished.report
        if finished.sheet is not None:
            seconds, backend = (
                report["seconds"] + time.perf_counter() - began,
                finished.mapping.backend,
            )
            if report.get("device", backend.name).startswith(backend.name):  # Or it is saved anew.
                report = {**report, **resources(world, seconds, backend)}
            if "report" in stems:
                staging.write(folder / "report.html", render(report, finished.sheet))
        staging.write(folder / "report.json", json.dumps(report, indent=1) + "\n")
    container.follow(finished, folder)
    folders.tidy(folder, world, staging.targets)
    if not isinstance(finished.warped, Volume) and "warped" in stems:
        finished.warped = folder / f"warped.{format}"


def _fields(finished: Finished) -> dict[str, _OfWarp]:
    fixed, moving = finished.fixed, finished.moving

    def as_itk(grid: FileGrid) -> _OfWarp:
        return _OfWarp(grid, as_field(grid), lambda warp: itk_components(warp, grid))

    return {
        "warp": as_itk(fixed),
        "fsl": _OfWarp(fixed, Contents(channels=3), lambda warp: _fsl_warp(warp, fixed, moving)),
        "velocity": as_itk(fixed),
        "inverse_warp": as_itk(moving),
    }


def _target(folder: Path, stem: str, format: str) -> Path:
    return folder / f"{'fsl_warp' if stem == 'fsl' else stem}.{format}"


def _write_images(
    finished: Finished, staging: Staging, folder: Path, format: str, stems: set[str]
) -> None:
    fixed, mapping, fields = finished.fixed, finished.mapping, _fields(finished)

    def write(stem: str, make: Callable[[], Volume]) -> None:
        if stem in stems:
            grid, contents, frames = fields.get(stem, (fixed, ONE_VOLUME, lambda one: [one]))
            write_image(staging, _target(folder, stem, format), frames(make()), grid, contents)

    write("warped", finished.warped_volume)
    write("warp", finished.warp)
    write("jacobian", lambda: jacobian(finished.warp()))
    write("fsl", finished.warp)
    mapping.release()
    write("velocity", lambda: _in_world(mapping.flows[0].velocity, fixed))
    write("inverse_warp", lambda: finished.warp(inverse=True))
    mapping.release()


def _stream_images(
    finished: Finished,
    staging: Staging,
    folder: Path,
    format: str,
    stems: set[str],
    scratch: Scratch,
) -> None:
    fixed, mapping, fields = finished.fixed, finished.mapping.replicated(), _fields(finished)

    def write(stem: str, make: Callable[[], Stream]) -> None:
        if stem in stems:
            write_stream(staging, _target(folder, stem, format), make(), scratch)

    def warped() -> Stream:
        if isinstance(finished.warped, Source):
            image, route = finished.warped, mapping.route()
        else:
            assert isinstance(finished.warped, Path)
            image, route = open_image(finished.warped, finished.world, in_blocks=True), Route([])
        return streams.carried(route, paged(image, scratch, "moving"), fixed, "linear", grey=True)

    def velocity() -> Route:
        flow = mapping.flows[0].velocity
        steps = flow.grid.affine[:3, :3]
        whole = Paged(flow.grid, lambda box: copied(flow.block[last_axes(*box)]), steps, 3, True)
        return Route([(whole,)]).on(mapping.backend)

    write("warped", warped)
    write("warp", lambda: streams.of_warp(mapping.route(), *fields["warp"]))
    write("jacobian", lambda: streams.jacobian(mapping.route(), fixed))
    write("fsl", lambda: streams.of_warp(mapping.route(), *fields["fsl"]))
    write("velocity", lambda: streams.of_warp(velocity(), *fields["velocity"]))
    write("inverse_warp", lambda: streams.of_warp(mapping.route(True), *fields["inverse_warp"]))
    mapping.release()


def _fsl_warp(warp: Volume, fixed: FileGrid, moving: FileGrid) -> list[Volume]:
    here, there = map(matrices.fsl_space, (fixed, moving))
    nodes = (there - here) @ warp.grid.affine
    nodes[:, 3] += nodes[:, :3] @ warp.layout.origin
    parts = map_points(there, warp.block, nodes, np.empty_like(warp.block))
    return [warp.holding(part) for part in parts]


def _in_world(velocity: Volume, fixed: FileGrid) -> Volume:
    """Return a velocity in millimetres, on the fixed grid."""
    parts = stacked(
        [regrid(velocity.holding(v), fixed.grid, order=3).block for v in velocity.block]
    )
    map_points(velocity.grid.affine, parts, np.zeros((4, 4)), parts)
    return Volume(fixed.grid, velocity.world, parts)
