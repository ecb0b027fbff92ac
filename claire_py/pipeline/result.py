"""A finished registration: apply it, save it, load it."""

import json
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid
from claire_py.io import matrices
from claire_py.io.nifti_header import to_nibabel
from claire_py.io.reading import ImageLike, open_image
from claire_py.io.source import Source
from claire_py.io.staging import Staging, make_folder, staged
from claire_py.io.store import read_store, write_store
from claire_py.io.writing import itk_components, write_image, write_warp
from claire_py.kernels.points import map_points
from claire_py.parallel.launch import join
from claire_py.parallel.volume import Volume
from claire_py.pipeline import folders
from claire_py.pipeline.options import FORMATS
from claire_py.pipeline.run import resources
from claire_py.report.page import render
from claire_py.report.viewer import Sheet
from claire_py.transport.deformation import Deformation, SplineMap, VelocityMap
from claire_py.transport.mapping import Mapping, jacobian, regrid, resample


class Result:
    """The map from the fixed image's space to the moving image's. `register` and `load` make it.

    Images come as nibabel images, or as arrays if the fixed image was one. Under MPI all ranks
    must use a result together, and each gets the whole image; `save` gathers nothing.

    report: what report.json holds.
    """

    def __init__(
        self, mapping: Mapping, fixed: FileGrid, moving: FileGrid, report: dict[str, Any]
    ) -> None:
        self.report = report
        self._mapping, self._fixed, self._moving = mapping, fixed, moving
        self._forward: Volume | None = None
        self._warped: Volume | Path | None = None
        self._sheet: Sheet | None = None
        self._gives_arrays = False
        self._colours: Source | None = None

    @property
    def affine(self) -> Array:
        """The linear stages' 4×4 matrix, from fixed to moving RAS millimetres."""
        return self._mapping.matrix.copy()

    @property
    def warped(self) -> Any:
        """The moving image on the fixed grid."""
        colours = self._colours and list(self._carried(self._colours, False, False))
        return self._image(colours or [self._warped_volume()], self._fixed, self._gives_arrays)

    @property
    def warp(self) -> Any:
        """The whole map, as warp.nii.gz holds it: an ITK displacement field in LPS millimetres."""
        parts = list(itk_components(self._warp(), self._fixed))
        return self._image(parts, self._fixed, self._gives_arrays, vector=True)

    @property
    def jacobian(self) -> Any:
        """det J of the whole map, on the fixed grid."""
        return self._image([jacobian(self._warp())], self._fixed, self._gives_arrays)

    def apply(self, image: ImageLike, *, labels: bool = False, inverse: bool = False) -> Any:
        """Carry an image or a series from moving to fixed space, or back if `inverse`.

        With `labels`, values and type are kept exactly. An array must lie on the grid that it
        is carried from, and comes back as an array.
        """
        source, target = (self._fixed, self._moving) if inverse else (self._moving, self._fixed)
        opened = open_image(image, self._mapping.world, on=source)
        frames = list(self._carried(opened, labels, inverse))
        return self._image(
            frames, target, isinstance(image, np.ndarray), time_step=opened.time_step
        )

    def apply_to_points(self, points: Any, *, inverse: bool = False) -> Array:
        """Carry points of shape (n, 3), in RAS mm, from moving to fixed space, or back."""
        points = np.array(points, float)
        if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
            raise InputError(
                f"the points have shape {points.shape}; give finite numbers of shape (n, 3)"
            )
        return self._mapping.move(points, inverse=not inverse)

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        format: str = "nii.gz",
        save: str | Sequence[str] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the files that `save` lists, and always result.h5 and report.json."""
        began, world, folder = time.perf_counter(), self._mapping.world, Path(folder)
        folders.claim(folder, world, format, save, overwrite)
        stems = set(folders.stems(save)) - ({"warped"} if self._warped is None else set())
        make_folder(folder, world)
        with staged(world) as staging:
            write_store(staging, folder / "result.h5", "result", *self._stored())
            self._write_maps(staging, folder, format, stems)
            report = self.report
            if self._sheet is not None:
                report = report | resources(world, report["seconds"] + time.perf_counter() - began)
                if "report" in stems:
                    staging.write(folder / "report.html", render(report, self._sheet))
            staging.write(folder / "report.json", json.dumps(report, indent=1) + "\n")
        folders.tidy(folder, world, staging.targets)
        if isinstance(self._warped, Path) and "warped" in stems:
            self._warped = folder / f"warped.{format}"

    def _repr_html_(self) -> str | None:
        return self._sheet.overview() if self._sheet else None

    def _write_maps(self, staging: Staging, folder: Path, format: str, stems: set[str]) -> None:
        fixed, moving, matrix = self._fixed, self._moving, self._mapping.matrix
        if "warped" in stems:
            write_image(staging, folder / f"warped.{format}", [self._warped_volume()], fixed)
        if "warp" in stems:
            write_warp(staging, folder / f"warp.{format}", self._warp(), fixed)
        if "jacobian" in stems:
            write_image(staging, folder / f"jacobian.{format}", [jacobian(self._warp())], fixed)
        if "fsl" in stems:
            staging.write(folder / "fsl_affine.mat", matrices.fsl_text(matrix, fixed, moving))
            warp, here, there = self._warp(), matrices.fsl_space(fixed), matrices.fsl_space(moving)
            nodes = (there - here) @ warp.grid.affine
            nodes[:, 3] += nodes[:, :3] @ warp.layout.origin
            parts = map_points(there, warp.block, nodes, np.empty_like(warp.block))
            write_image(staging, folder / f"fsl_warp.{format}", map(warp.holding, parts), fixed, 3)
        self._forward = None
        flows = [d for d in self._mapping.deformations if isinstance(d, VelocityMap)]
        if "velocity" in stems and flows:
            velocity = flows[0].velocity
            parts = np.array(
                [
                    regrid(velocity.holding(part), fixed.grid, order=3).block
                    for part in velocity.block
                ]
            )
            map_points(velocity.grid.affine, parts, np.zeros((4, 4)), parts)
            write_warp(
                staging,
                folder / f"velocity.{format}",
                Volume(fixed.grid, velocity.world, parts),
                fixed,
            )
        if "inverse_warp" in stems:
            write_warp(staging, folder / f"inverse_warp.{format}", self._warp(inverse=True), moving)
        if "affine" in stems:
            staging.write(folder / "affine.txt", matrices.itk_text(matrix, fixed))

    def _warp(self, inverse: bool = False) -> Volume:
        if inverse:
            return self._mapping.warp(self._moving.grid, inverse=True)
        self._forward = self._forward or self._mapping.warp(self._fixed.grid)
        return self._forward

    def _warped_volume(self) -> Volume:
        if isinstance(self._warped, Path):
            return open_image(self._warped, self._mapping.world).frame(self._mapping.world)
        if self._warped is None:
            raise InputError(
                "the result's folder holds no warped image; use apply on the moving image"
            )
        return self._warped

    def _carried(self, source: Source, labels: bool, inverse: bool) -> Iterator[Volume]:
        grid, world = source.file_grid.grid, self._mapping.world
        if grid.planar != self._fixed.grid.planar:
            raise InputError(
                f"{source.name} and the registration differ in dimension; "
                f"give a {3 - self._fixed.grid.planar}D image"
            )
        warp = self._warp(inverse)
        home, space = (self._fixed, "fixed") if inverse else (self._moving, "moving")
        if not grid.meets(home.grid):
            raise InputError(
                f"{source.name} lies outside the {space} image; check its header, and --inverse"
            )
        for index in range(source.frames):
            frame = source.frame(world, index, None if labels else np.float32)
            yield (
                resample(frame, warp, 0)
                if labels
                else resample(frame, warp, periodic=self._periodic)
            )

    @property
    def _periodic(self) -> bool:
        return any(isinstance(d, VelocityMap) and d.periodic for d in self._mapping.deformations)

    def _image(self, frames: list[Volume], grid: FileGrid, as_array: bool, **details: Any) -> Any:
        image = to_nibabel([frame.whole() for frame in frames], grid, **details)
        if not as_array:
            return image
        return np.asarray(image.dataobj).reshape(
            grid.shape[: grid.ndim] + (len(frames),) * (len(frames) > 1)
        )

    def _stored(self) -> tuple[dict[str, Any], dict[str, Volume]]:
        names: dict[Volume, str] = {}
        steps: list[dict[str, Any]] = []
        for d in self._mapping.deformations:
            field = d.coefficients if isinstance(d, SplineMap) else d.velocity
            step = (
                {"kind": "bspline"}
                if isinstance(d, SplineMap)
                else {"kind": "velocity", "time": d.time, "periodic": d.periodic}
            )
            steps.append(step | {"field": names.setdefault(field, f"{step['kind']}{len(names)}")})
        grids = {
            role: {
                "shape": list(g.shape),
                "affine": g.affine.tolist(),
                "ndim": g.ndim,
                "unit": g.unit,
                "form": g.form,
            }
            for role, g in (("fixed", self._fixed), ("moving", self._moving))
        }
        description = grids | {
            "matrix": self.affine.tolist(),
            "deformations": steps,
            "report": self.report,
        }
        return description, {name: field for field, name in names.items()}


def load(folder: str | os.PathLike[str], *, comm: Any = None) -> Result:
    """Open a saved result. Its result.h5 alone is enough for everything but `warped`."""
    path, world = Path(folder), join(comm)
    path = path if path.suffix == ".h5" and not path.is_dir() else path / "result.h5"
    description, fields = read_store(path, world, "result")
    fixed, moving = (
        FileGrid(**grid | {"shape": tuple(grid["shape"]), "affine": np.array(grid["affine"])})
        for grid in (description["fixed"], description["moving"])
    )
    made: dict[str, Deformation] = {
        str(step): SplineMap(fields[step["field"]])
        if step["kind"] == "bspline"
        else VelocityMap(fields[step["field"]], step["time"], step["periodic"])
        for step in description["deformations"]
    }
    steps = tuple(made[str(step)] for step in description["deformations"])
    result = Result(
        Mapping(world, fixed.grid, np.array(description["matrix"]), steps),
        fixed,
        moving,
        description["report"],
    )
    result._warped = next(
        (file for suffix in FORMATS if (file := path.with_name(f"warped.{suffix}")).exists()), None
    )
    return result
