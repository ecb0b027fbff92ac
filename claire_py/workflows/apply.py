"""`apply`: carries an image or points through a chain of maps, holding one volume at a time."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import move_points
from claire_py.io import shapes
from claire_py.io.nifti_header import ImageOrArray
from claire_py.io.reading import ImageLike, open_image
from claire_py.io.source import Source
from claire_py.io.staging import check_writable, make_folder, staged
from claire_py.io.writing import losses, suffix_of, write_image
from claire_py.parallel.sameness import require_same, require_same_file
from claire_py.parallel.world import Communicator, World
from claire_py.results.chain import Chain, as_carried, interpolation_for
from claire_py.results.result import Map, carried_image, chain_of
from claire_py.runtime.calls import require_same_call
from claire_py.runtime.run import Listener, running


def apply(
    map: Map,
    input: ImageLike,
    output: str | os.PathLike[str] | None = None,
    *,
    then: Map | Sequence[Map] = (),
    like: ImageLike | None = None,
    interpolation: str | None = None,
    labels: bool = False,
    inverse: bool = False,
    points_in: str | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    progress: Listener | None = None,
    comm: Communicator = None,
) -> ImageOrArray | None:
    """Carry `input` from the moving space of `map` to its fixed space, and on through `then`.

    A map is a result, a 4×4 matrix from fixed to moving RAS, or the path of a result, a matrix
    or an ITK field; "inverse:" before a path takes it backwards.
    input: an image, or the path of a point table, a surface, a neuron or tracts.
    points_in: "ras", "lps" or "voxels", for points that do not say.
    output: the file to write. Without it, the image is returned.
    """
    with running(comm, threads, progress) as run:
        require_same_call(run.world, "apply", locals(), ("map", "input", "then", "like"))
        world, how = run.world, interpolation_for(interpolation, labels)
        path = Path(input) if isinstance(input, str | os.PathLike) else None
        kind = shapes.kind_of(path) if path else None
        require_same(world, "the kind of input", kind and kind.title, "give all ranks the same")
        if points_in is not None and kind is None:
            raise InputError("--points-in is about points, and this is an image; drop the option")
        if output is None:
            if kind:
                raise InputError(f"{path} is {kind.title}; name an output for it")
            return carried_image(chain_of(map, then, like, inverse, world), input, how, labels)
        target = Path(output)
        if kind is None:
            suffix_of(target)
        elif not kind.suits(target):
            ending = (*kind.suffixes, ".surf")[0]
            raise InputError(f"{path} is {kind.title}; end the output's name in {ending}")
        _claim(target, world, overwrite)
        chain = chain_of(map, then, like, inverse, world)
        if path and kind:
            notes = _write_shape(chain, kind, path, points_in, target)
        else:
            image = as_carried(open_image(input, world, on=chain.source), how, labels)
            notes = _write_image(chain, image, how, target)
        for note in [*notes, *chain.assumptions]:
            run.warn(note)
        return None


def _claim(target: Path, world: World, overwrite: bool) -> None:
    check_writable(target.parent, world)
    with world.together():
        if target.is_dir():
            raise InputError(f"{target} is a folder; name a file")
        if target.exists() and not overwrite:
            raise InputError(f"{target} exists; add --overwrite, or choose another name")


def _write_shape(
    chain: Chain, kind: shapes.Kind, path: Path, points_in: str | None, target: Path
) -> list[str]:
    """Return the warnings."""
    require_same_file(chain.world, path)
    with chain.world.together():
        shape = kind.read(path, chain.in_axial_planes, points_in)
    points, notes = (
        shape.coordinates.to_world(shape.points, chain.source, str(path)),
        [*shape.notes],
    )
    present, moved = np.isfinite(points).all(1), np.full(points.shape, np.nan)
    moved[present] = chain.carried_points(points[present])
    stored = shape.coordinates.from_world(moved, chain.target, str(path))
    content = shape.rewritten(stored, chain.target)
    make_folder(target.parent, chain.world)
    with staged(chain.world) as staging:
        staging.write(target, content)
    if not present.all():
        notes.append(
            f"lacks {np.sum(~present)} of its {len(present)} points; kept those rows as they are"
        )
    warnings = [f"{path} {note}" for note in notes]
    if chain.source is not None:
        grid = chain.source.grid
        if 2 * grid.contains(move_points(grid.to_index, points[present]).T).sum() < present.sum():
            warnings.append(
                f"most of {path} lies outside its image; "
                "check that it is in RAS mm, or give --points-in"
            )
    return warnings


def _write_image(chain: Chain, image: Source, how: str, target: Path) -> list[str]:
    """Return the warnings."""
    frames, grid = chain.carried(image, how), chain.output_grid()
    make_folder(target.parent, chain.world)
    with staged(chain.world) as staging:
        write_image(staging, target, frames, grid, image)
    return image.warnings + losses(target, grid, image)
