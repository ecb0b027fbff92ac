"""`apply`: carries an image or points through a chain of maps, holding one volume at a time."""

import functools
import os
import re
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from claire_py.errors import InputError
from claire_py.geometry import move_points
from claire_py.images.casting import type_name
from claire_py.images.sampling import Sampling
from claire_py.io import shapes
from claire_py.io.claims import Claim
from claire_py.io.inputs import Inputs
from claire_py.io.nifti_header import ImageOrArray
from claire_py.io.ome_tiff import TIFF, is_tiled
from claire_py.io.ome_zarr import zarr_version_of
from claire_py.io.reading import ImageLike, open_image
from claire_py.io.source import Source
from claire_py.io.staging import require_room, staged
from claire_py.io.stated import Spacing, Stated
from claire_py.io.whole_files import WRITERS
from claire_py.io.writing import (
    NIFTI,
    files_of,
    least_bytes,
    losses,
    require_free,
    suffix_of,
    write_image,
)
from claire_py.kernels.backend import CPU, Backend
from claire_py.large import scratch
from claire_py.large.paging import disk_bytes
from claire_py.large.streaming import can_stream, write_stream
from claire_py.options import CHOICES, choose, flag
from claire_py.results.chain import Chain
from claire_py.results.result import Map, carried_image, chain_of, listed_maps
from claire_py.runtime import devices, gpu_memory
from claire_py.runtime.allowance import memory_per_rank
from claire_py.runtime.dealing import CHUNK_BYTES, at_once
from claire_py.runtime.heap import ROOM_FOR_GAPS, keep_freed_memory
from claire_py.runtime.run import Listener, Run, called
from claire_py.runtime.sameness import require_same, require_same_file
from claire_py.runtime.world import Communicator
from claire_py.stored import Json

_POINT, _LOOKED_AT = 100, 100_000  # Bytes, and points.
_WITH_LEVELS = 1.5  # The plain planes, their coarser levels, and the least that tiles take.
_IN_CHUNKS = (".nii", ".h5", ".tif", ".zarr")
_WHOLE = "carrying an image that is not written in chunks"


def apply(
    map: Map,
    input: ImageLike,
    output: str | os.PathLike[str] | None = None,
    *,
    then: Map | Sequence[Map] = (),
    like: ImageLike | None = None,
    interpolation: str | None = None,
    labels: bool = False,
    fill: float | None = None,
    dtype: DTypeLike | None = None,
    spacing: Spacing | None = None,
    orientation: str | None = None,
    axes: str | None = None,
    zarr_version: str | None = None,
    inverse: bool = False,
    points_in: str | None = None,
    device: str = "auto",
    threads: int | None = None,
    memory: str | int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Listener | None = None,
    comm: Communicator = None,
) -> ImageOrArray | None:
    """Carry `input` from the moving space of `map` to its fixed space, and on through `then`.

    A map is a result, a 4×4 matrix from fixed to moving RAS, or the path of a result, a matrix
    or an ITK field; "inverse:" before a path takes it backwards.
    input: an image, or the path of a point table, a surface, a neuron or tracts.
    fill: the value beyond the image. By default its own background, or 0 for labels and vectors.
    dtype: of the output: "float32", "input", or a type's name.
    spacing, orientation, axes: of the input, if its file lacks them and the result does not know.
    points_in: "ras", "lps" or "voxels", for points that do not say.
    output: the file to write. Without it, the image is returned.
    device: "auto", "cpu" or "cuda", for an image that is written in chunks.
    memory: the most that each rank may use, as in "4G". A large image is written in chunks.
    resume: go on with the chunks that a killed run has written.
    """
    with called(apply, locals(), ("map", "input", "then", "like")) as run:
        world, sampling = run.world, Sampling.of(interpolation, labels, fill)
        choose("device", device, CHOICES["device"])
        path = Path(input) if isinstance(input, str | os.PathLike) else None
        kind = shapes.kind_of(path) if path else None
        require_same(world, "the kind of input", kind and kind.title, "give all ranks the same")
        if points_in is not None and kind is None:
            raise InputError("--points-in is about points, and this is an image; drop the option")
        stated, stored = Stated.of(spacing, orientation, axes), type_name(dtype)
        given = {"fill": fill, "dtype": dtype, "spacing": spacing, "orientation": orientation}
        for name, value in (given | {"axes": axes}).items():
            if value is not None and kind is not None:
                raise InputError(
                    f"{flag(name)} is about images, and this is {kind.title}; drop the option"
                )
        is_zarr = Path(output or "").suffix.lower() == ".zarr"
        version = zarr_version_of(zarr_version, is_zarr, "end the output's name in .zarr")
        if output is None:
            if resume:
                raise InputError("there is nothing to resume without an output; name it")
            if kind:
                raise InputError(f"{path} is {kind.title}; name an output for it")
            devices.choose(run, device, 0, lambda: _WHOLE)
            chain = chain_of(map, then, like, inverse, world)
            return carried_image(chain, input, sampling, stated, stored, run.warn)
        target = Path(output)
        if kind is None:
            suffix_of(target)
        elif not kind.suits(target):
            ending = (*kind.suffixes, ".surf")[0]
            raise InputError(f"{path} is {kind.title}; end the output's name in {ending}")
        maps = listed_maps(map, then)
        claim = run.at_end.enter_context(Claim(target.parent, target.name, world).held())
        with world.together():
            Inputs([input, like], maps).spare(files_of(target))
        if resume and not overwrite and world.broadcast(_is_finished(target)):
            run.warn(f"{target} exists, and is kept as it is; --overwrite makes it anew")
            return None
        require_free(target, world, overwrite)
        chain = chain_of(map, then, like, inverse, world)
        if path and kind:
            devices.choose(run, device, 0, lambda: "carrying points")
            notes = _write_shape(chain, kind, path, points_in, target, claim)
        else:
            image = open_image(input, world, on=chain.source, in_chunks=True, stated=stated)
            image = sampling.opened(image)
            sampling = sampling.storing(stored, image, world, run.warn)
            image = _as_written(image, sampling, target, stored == "input")

            def identity() -> Json:
                given = {
                    "input": _stamp(input),
                    "map": [_stamp(one, is_map=True) for one in maps],
                    "--like": like is None or _stamp(like),
                }
                chosen = {"--interpolation": sampling[:2], "--fill": repr(sampling.fill)}
                later = {"--dtype": stored, "--zarr-version": zarr_version}
                header = {"voxel size, orientation or axes": repr(stated) if stated else None}
                return given | chosen | later | header | {"--inverse": inverse}

            file = _ImageFile(target, claim, version)
            notes = _write_image(chain, image, sampling, file, run, identity, resume, device)
        for note in [*notes, *chain.assumptions]:
            run.warn(note)
        return None


def _is_finished(target: Path) -> bool:
    return target.exists() and not scratch.beside(target).exists()


def _stamp(given: object, is_map: bool = False) -> object:
    """Its name tells which part of a file is meant, and in which direction or convention."""
    if not isinstance(given, str | os.PathLike):
        return secrets.token_hex()
    name, files = os.fspath(given), Inputs(maps=given) if is_map else Inputs(given)
    return re.findall(r"^(?:\w{2,}:)+|#[^/]*$", name), files.stamp()


class _ImageFile(NamedTuple):
    target: Path
    claim: Claim
    zarr_version: str


def _as_written(image: Source, sampling: Sampling, target: Path, as_input: bool) -> Source:
    """Only one who asks for the input's own form gets its lossy compression too."""
    image = image if as_input and not sampling.exact else replace(image, jpeg=None)
    if (stored := sampling.stored) is None or not image.colour:
        return image
    packed = suffix_of(target) in NIFTI  # Its colours are bytes.
    return replace(image, dtype=stored, colour=stored == np.uint8 or not packed)


def _write_shape(
    chain: Chain,
    kind: shapes.PointFormat,
    path: Path,
    points_in: str | None,
    target: Path,
    claim: Claim,
) -> list[str]:
    """Return the warnings."""
    require_same_file(chain.world, path)
    held = chain.world.broadcast(kind.swelling * path.stat().st_size if path.is_file() else 0)
    chain.require_room_for(str(path), held)
    with chain.world.together():
        shape = kind.read(path, chain.in_axial_planes, points_in)
    chain.require_room_for(str(path), held + _POINT * len(shape.points))
    points = shape.coordinates.to_world(shape.points, chain.source, str(path))
    notes = [*shape.notes]
    present = np.isfinite(points).all(1)
    seen = points[:: 1 + len(points) // _LOOKED_AT]
    seen = seen[np.isfinite(seen).all(1)]
    points[present] = chain.carried_points(points[present])
    points = shape.coordinates.from_world(points, chain.target, str(path))
    content = shape.rewritten(points, chain.target)
    with staged(chain.world) as staging:
        staging.write(target, content)
        claim.confirm()
    if not present.all():
        notes.append(
            f"lacks {np.sum(~present)} of its {len(present)} points; kept those rows as they are"
        )
    warnings = [f"{path} {note}" for note in notes]
    if chain.source is not None:
        grid = chain.source.grid
        if 2 * grid.contains(move_points(grid.to_index, seen).T).sum() < len(seen):
            warnings.append(
                f"most of {path} lies outside its image; "
                "check that it is in RAS mm, or give --points-in"
            )
    return warnings


def _keeps_to_cpu(dtype: np.dtype, sampling: Sampling) -> str:
    if sampling.how == "area":
        return "--interpolation area"
    return "" if dtype.kind in "biuf" and dtype.itemsize <= 8 else f"carrying {dtype} values"


def _with_room(run: Run, chain: Chain) -> Backend:
    """Return the run's back end, unless the maps are too large for it."""
    need = chain.bytes_of_maps + at_once(run.world) * CHUNK_BYTES
    if need <= gpu_memory.most_voxels(run.backend, 1):
        return run.backend
    run.warn(f"{gpu_memory.room_text(run.backend)}, which is too little; the CPU does the work")
    return CPU


def _write_image(
    chain: Chain,
    image: Source,
    sampling: Sampling,
    file: _ImageFile,
    run: Run,
    identity: Callable[[], Json],
    resume: bool,
    device: str,
) -> list[str]:
    """Return the warnings. identity: gives what a resumed run must share with this one."""
    world, grid, (target, claim, version) = chain.world, chain.output_grid(), file
    dtype = sampling.dtype(image) if sampling.stored is None else sampling.stored
    work = scratch.Scratch(scratch.beside(target), world, functools.partial(run.tell, "output"))
    need = least_bytes(target, grid, image, dtype)
    gathered = suffix_of(target) in WRITERS
    if can_stream(target, image, dtype) and chain.streams(image, sampling, gathered):
        need += sum(disk_bytes(source, world) for source in chain.sources(image))
        if suffix_of(target) == ".nii.gz":
            need += least_bytes(target.with_suffix(""), grid, image, dtype)
        elif suffix_of(target) in TIFF and is_tiled(grid, image):
            need *= _WITH_LEVELS
        require_room(target.parent, need - work.bytes_held(), world)
        devices.choose(run, device, grid.grid.size, lambda: _keeps_to_cpu(dtype, sampling))
        backend = _with_room(run, chain)
        work.begin(world.broadcast(identity() if world.leads else {}), resume)
        with work.passing(kept_if_interrupted=True), staged(world) as staging:
            keep_freed_memory(ROOM_FOR_GAPS * chain.bytes_in_chunks(image) < memory_per_rank(world))
            stream = chain.streamed(image, sampling, work, backend)
            write_stream(staging, target, stream, work, version)
            claim.confirm()
    else:
        require_room(target.parent, need, world)
        devices.choose(run, device, 0, lambda: _WHOLE)
        others = [end for end in _IN_CHUNKS if can_stream(Path(f"a{end}"), image, dtype)]
        remedy = f", or have it written to {' or '.join(others)}"
        frames = chain.carried(
            image, sampling, gathered, remedy * (suffix_of(target) not in others)
        )
        with staged(world) as staging:
            write_image(staging, target, frames, grid, image, sampling.exact, version)
            claim.confirm()
        work.clear()
    return image.warnings + chain.notes(image, sampling) + losses(target, grid, image)
