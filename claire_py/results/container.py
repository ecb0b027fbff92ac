"""result.h5: all of a result that `apply` needs."""

from dataclasses import replace
from pathlib import Path
from typing import NotRequired, TypedDict, cast

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import FileGrid, Overruled
from claire_py.io.hdf5_files import has_entry
from claire_py.io.raw import RawArray
from claire_py.io.readers.zarr import is_store
from claire_py.io.staging import Staging
from claire_py.io.store import Filed, read_store, write_store
from claire_py.large.paged import Detail, DetailedMap
from claire_py.maps.deformation import (
    SQUARINGS,
    ComposedMap,
    Deformation,
    FieldMap,
    SplineMap,
    VelocityMap,
)
from claire_py.maps.mapping import Mapping
from claire_py.results.finished import Registration
from claire_py.results.ownership import image_in
from claire_py.results.report.contents import Report
from claire_py.runtime.world import World

NAME = "result.h5"
_CONFIDENCE = "confidence"


class _StoredHeader(TypedDict):
    own_axes: str
    axes: str
    affine: list[list[float]]
    turned: bool


class _StoredGrid(TypedDict):
    shape: list[int]
    affine: list[list[float]]
    ndim: int
    unit: str
    form: int
    overruled: NotRequired[_StoredHeader]


class _StoredStep(TypedDict):
    kind: str
    time: NotRequired[float]
    periodic: NotRequired[bool]
    squarings: NotRequired[int]
    field: NotRequired[str]
    steps: NotRequired[list["_StoredStep"]]
    details: NotRequired[list[str]]
    unit: NotRequired[float]


class _Description(TypedDict):
    fixed: _StoredGrid
    moving: _StoredGrid
    matrix: list[list[float]]
    deformations: list[_StoredStep]
    report: Report


def _stored_grid(g: FileGrid) -> _StoredGrid:
    stored = _StoredGrid(
        shape=list(g.shape), affine=g.affine.tolist(), ndim=g.ndim, unit=g.unit, form=g.form
    )
    if told := g.overruled:
        stored["overruled"] = _StoredHeader(
            own_axes=told.own_axes, axes=told.axes, affine=told.affine.tolist(), turned=told.turned
        )
    return stored


def _restored_grid(g: _StoredGrid) -> FileGrid:
    grid = FileGrid(tuple(g["shape"]), np.array(g["affine"]), g["ndim"], g["unit"], g["form"])
    if not (told := g.get("overruled")):
        return grid
    overruled = Overruled(told["own_axes"], told["axes"], np.array(told["affine"]), told["turned"])
    return replace(grid, overruled=overruled)


def write_result(staging: Staging, folder: Path, finished: Registration) -> None:
    names: dict[Volume, str] = {}
    details: dict[str, Filed] = {}

    def step(d: Deformation) -> _StoredStep:
        if isinstance(d, DetailedMap):
            own = {f"detail{len(details) + i}": Filed(*one[:2]) for i, one in enumerate(d.details)}
            details.update(own)
            unit = d.details[0].unit
            return _StoredStep(
                kind="detailed", steps=[step(d.coarse)], details=list(own), unit=unit
            )
        if isinstance(d, ComposedMap):
            return _StoredStep(kind="composed", steps=[step(one) for one in d.steps])
        if isinstance(d, SplineMap):
            return _StoredStep(
                kind="bspline", field=names.setdefault(d.coefficients, f"bspline{len(names)}")
            )
        if isinstance(d, FieldMap):
            return _StoredStep(kind="field", field=names.setdefault(d.steps, f"field{len(names)}"))
        assert isinstance(d, VelocityMap)
        name = names.setdefault(d.velocity, f"velocity{len(names)}")
        return _StoredStep(
            kind="velocity", time=d.time, periodic=d.periodic, squarings=d.squarings, field=name
        )

    description = _Description(
        fixed=_stored_grid(finished.fixed),
        moving=_stored_grid(finished.moving),
        matrix=finished.mapping.matrix.tolist(),
        deformations=[step(d) for d in finished.mapping.deformations],
        report=finished.report,
    )
    fields = {name: field for field, name in names.items()}
    fields |= {} if finished.confidence is None else {_CONFIDENCE: finished.confidence}
    write_store(staging, folder / NAME, "result", description, fields, details)


def is_result(path: Path) -> bool:
    if path.is_dir():
        return (path / NAME).exists() or not is_store(path)
    return path.suffix == ".h5"


def is_stored(path: Path) -> bool:
    """Tell by its content whether a file is one of ours."""
    return all(has_entry(path, name) for name in ("description", "format_version"))


def read_result(path: Path, world: World) -> Registration:
    """path: the file, under any name that ends in .h5, or its folder."""
    path = path if path.suffix == ".h5" and not path.is_dir() else path / NAME
    stored, fields, details = read_store(path, world, "result")
    description = cast(_Description, stored)
    fixed, moving = _restored_grid(description["fixed"]), _restored_grid(description["moving"])
    made: dict[str, Deformation] = {}

    def shared(step: _StoredStep) -> Deformation:
        """Equal steps are one object, which is integrated once."""
        if str(step) not in made:
            made[str(step)] = deformation(step)
        return made[str(step)]

    def deformation(step: _StoredStep) -> Deformation:
        if step["kind"] == "detailed":
            there, back = (Detail(*details[name], step["unit"]) for name in step["details"])
            return DetailedMap(shared(step["steps"][0]).replicated(), (there, back))
        if step["kind"] == "composed":
            return ComposedMap(tuple(shared(one).flows[0] for one in step["steps"]))
        field = fields[step["field"]]
        if step["kind"] == "velocity":
            squarings = step.get("squarings", SQUARINGS)
            return VelocityMap(field, step["time"], step["periodic"], squarings)
        return SplineMap(field) if step["kind"] == "bspline" else FieldMap(field)

    steps = tuple(map(shared, description["deformations"]))
    mapping = Mapping(world, fixed.grid, np.array(description["matrix"]), steps)
    confidence = fields[_CONFIDENCE].replicated() if _CONFIDENCE in fields else None
    warped, back = (image_in(path.parent, stem) for stem in ("warped", "inverse_warped"))
    report = description["report"]
    return Registration(
        mapping, fixed, moving, report, warped, confidence=confidence, inverse_warped=back
    )


def follow(finished: Registration, folder: Path) -> None:
    """Have a map read its details from the folder that it was saved to, if they were there."""
    mapping = finished.mapping
    if not isinstance(first := next(iter(mapping.deformations), None), DetailedMap):
        return
    old = first.details[0]
    if isinstance(old.array, RawArray) and folder.resolve() in old.array.path.resolve().parents:
        new = read_store(folder / NAME, finished.world, "result", False).details.values()
        there, back = (Detail(*one, old.unit) for one in new)
        moved = DetailedMap(first.coarse, (there, back))
        finished.mapping = replace(mapping, deformations=(moved, *mapping.deformations[1:]))
