"""Writes a result's folder."""

import json
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from claire_py.geometry import FileGrid
from claire_py.io import matrices
from claire_py.io.source import Contents
from claire_py.io.staging import Staging, make_folder, staged
from claire_py.io.writing import write_image, write_warp
from claire_py.kernels.points import map_points
from claire_py.parallel.volume import Volume
from claire_py.report.page import render
from claire_py.results import folders
from claire_py.results.container import write_result
from claire_py.results.finished import Finished
from claire_py.runtime.run import resources
from claire_py.transport.deformation import VelocityMap
from claire_py.transport.mapping import jacobian, regrid


def save_result(
    finished: Finished, folder: Path, format: str, save: str | Sequence[str] | None, overwrite: bool
) -> None:
    began, world = time.perf_counter(), finished.world
    folders.claim(folder, world, format, save, overwrite)
    stems = set(folders.stems(save)) - ({"warped"} if finished.warped is None else set())
    make_folder(folder, world)
    with staged(world) as staging:
        write_result(staging, folder, finished)
        _write_maps(finished, staging, folder, format, stems)
        report = finished.report
        if finished.sheet is not None:
            report = {**report, **resources(world, report["seconds"] + time.perf_counter() - began)}
            if "report" in stems:
                staging.write(folder / "report.html", render(report, finished.sheet))
        staging.write(folder / "report.json", json.dumps(report, indent=1) + "\n")
    folders.tidy(folder, world, staging.targets)
    if isinstance(finished.warped, Path) and "warped" in stems:
        finished.warped = folder / f"warped.{format}"


def _write_maps(
    finished: Finished, staging: Staging, folder: Path, format: str, stems: set[str]
) -> None:
    fixed, moving, mapping = finished.fixed, finished.moving, finished.mapping
    if "warped" in stems:
        write_image(staging, folder / f"warped.{format}", [finished.warped_volume()], fixed)
    if "warp" in stems:
        write_warp(staging, folder / f"warp.{format}", finished.warp(), fixed)
    if "jacobian" in stems:
        write_image(staging, folder / f"jacobian.{format}", [jacobian(finished.warp())], fixed)
    if "fsl" in stems:
        staging.write(folder / "fsl_affine.mat", matrices.fsl_text(mapping.matrix, fixed, moving))
        write_image(
            staging, folder / f"fsl_warp.{format}", _fsl_warp(finished), fixed, Contents(channels=3)
        )
    mapping.release()
    flows = [d for d in mapping.deformations if isinstance(d, VelocityMap)]
    if "velocity" in stems and flows:
        write_warp(
            staging, folder / f"velocity.{format}", _in_world(flows[0].velocity, fixed), fixed
        )
    if "inverse_warp" in stems:
        write_warp(staging, folder / f"inverse_warp.{format}", finished.warp(inverse=True), moving)
    if "affine" in stems:
        staging.write(folder / "affine.txt", matrices.itk_text(mapping.matrix, fixed))


def _fsl_warp(finished: Finished) -> list[Volume]:
    warp, (here, there) = (
        finished.warp(),
        map(matrices.fsl_space, (finished.fixed, finished.moving)),
    )
    nodes = (there - here) @ warp.grid.affine
    nodes[:, 3] += nodes[:, :3] @ warp.layout.origin
    parts = map_points(there, warp.block, nodes, np.empty_like(warp.block))
    return [warp.holding(part) for part in parts]


def _in_world(velocity: Volume, fixed: FileGrid) -> Volume:
    """Return a velocity in millimetres, on the fixed grid."""
    parts = np.array(
        [regrid(velocity.holding(v), fixed.grid, order=3).block for v in velocity.block]
    )
    map_points(velocity.grid.affine, parts, np.zeros((4, 4)), parts)
    return Volume(fixed.grid, velocity.world, parts)
