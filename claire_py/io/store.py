"""The versioned HDF5 container of results and checkpoints: a JSON description, and fields."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import h5py
import numpy as np
from numpy.typing import DTypeLike

from claire_py.errors import InputError
from claire_py.fields.layout import Layout
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, Shape
from claire_py.io import limits
from claire_py.io.byte_runs import file_run, write_run
from claire_py.io.chunked import copy_sparsely
from claire_py.io.hdf5_files import in_file, open_hdf5
from claire_py.io.raw import RawArray
from claire_py.io.shared_writes import writes_directly
from claire_py.io.source import Sliceable, in_use
from claire_py.io.staging import Staging
from claire_py.kernels.backend import CPU
from claire_py.runtime.allowance import memory_per_rank
from claire_py.runtime.sameness import require_same_file
from claire_py.runtime.world import World

FORMAT_VERSION = 9
T = TypeVar("T")


class Filed(NamedTuple):
    """A field that stays in its file."""

    grid: Grid
    array: Sliceable


def reserve(file: h5py.File, name: str, shape: Shape, dtype: DTypeLike, affine: Array) -> int:
    """Make a contiguous dataset and return its offset: ranks then write it without h5py."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    dataset = file.create_dataset(name, shape, dtype, dcpl=properties, fill_time="never")
    dataset.attrs["affine"] = affine
    return int(dataset.id.get_offset())


def create(path: Path, world: World, fill: Callable[[h5py.File], T]) -> T:
    """Let the first rank `fill` a new file; return its answer on all ranks."""
    answers = []
    with world.together():
        if world.leads:
            # Through a Python file a full disk is an OSError; HDF5's own driver may crash on it.
            with open(path, "w+b") as stream, h5py.File(stream, "w") as file:
                answers.append(fill(file))
    return world.broadcast(answers)[0]


def write_store(
    staging: Staging,
    target: Path,
    kind: str,
    description: Mapping[str, object],
    fields: dict[str, Volume],
    details: Mapping[str, Filed] = {},
) -> None:
    """details: fields that are copied chunk by chunk."""
    path, world = staging.path(target), staging.world
    entries = {
        f"fields/{n}": (f.local.shape[:-3], f.grid, f.local.dtype) for n, f in fields.items()
    }
    entries |= {f"details/{n}": ((3,), f.grid, f.array.dtype) for n, f in details.items()}

    def fill(file: h5py.File) -> list[int]:
        file.attrs.update(format=f"claire-py {kind}", format_version=FORMAT_VERSION)
        file["description"] = json.dumps(description)
        return [
            reserve(file, name, (*components, *grid.shape), dtype, grid.affine)
            for name, (components, grid, dtype) in entries.items()
        ]

    offsets = create(path, world, fill)
    for offset, (_, array) in zip(offsets[len(fields) :], details.values(), strict=True):
        copy = RawArray(path, offset, array.shape, array.dtype)
        copy_sparsely(array, copy, world, writes_directly(path, world))
    for offset, field in zip(offsets, fields.values(), strict=False):
        field = field.on(CPU)
        if field.world.size != world.size:
            field = Volume.share_of(field.grid, world, field.local)
        for number, component in enumerate(field.local if field.local.ndim > 3 else [field.local]):
            before, run = file_run(field.holding(component), None)
            write_run(path, world, offset + (number * field.grid.size + before) * run.itemsize, run)
    staging.make_durable(path)


def is_foreign(path: Path, kind: str) -> bool:
    """Tell whether a file is surely no such store of ours, not even a damaged one."""
    try:
        with open_hdf5(path) as file:
            return bool(file.attrs.get("format") != f"claire-py {kind}")
    except OSError:
        return not (path.is_file() and (h5py.is_hdf5(path) or not path.stat().st_size))


class Stored(NamedTuple):
    description: dict[str, object]
    fields: dict[str, Volume]
    details: dict[str, Filed]


def read_store(path: Path, world: World, kind: str, with_fields: bool = True) -> Stored:
    require_same_file(world, path)
    memory = world.size * memory_per_rank(world)
    with world.together():
        if not path.is_file():
            raise InputError(f"{path} does not exist; give the folder that `register` wrote")
        try:
            with open_hdf5(path) as file:
                if file.attrs["format"] != f"claire-py {kind}":
                    raise InputError(
                        f"{path} is not a claire-py {kind}; give the folder that `register` wrote"
                    )
                if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                    raise InputError(f"{path} has the newer format {version}; upgrade claire-py")
                held = file.get("fields", {}) if with_fields else {}
                for data in held.values():
                    limits.require_memory(path, data.shape[-3:], 3 * data.dtype.itemsize, memory)
                return Stored(
                    json.loads(file["description"][()]),
                    {name: _read_field(data, world) for name, data in held.items()},
                    {
                        name: Filed(_grid_of(data), in_file(path, data))
                        for name, data in file.get("details", {}).items()
                    },
                )
        except BlockingIOError as error:
            raise in_use(path) from error
        except (OSError, KeyError, json.JSONDecodeError) as error:
            raise InputError(
                f"{path} is damaged or is not a claire-py {kind}; copy it again"
            ) from error


def _grid_of(dataset: h5py.Dataset) -> Grid:
    return Grid(dataset.shape[-3:], np.array(dataset.attrs["affine"]))


def _read_field(dataset: h5py.Dataset, world: World) -> Volume:
    grid = _grid_of(dataset)
    return Volume(grid, world, dataset[(..., *Layout.pencils(world, grid.shape).box)])
