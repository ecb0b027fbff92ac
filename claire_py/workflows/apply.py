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
from claire_py.io.staging import check_writable, make_folder, staged
from claire_py.io.writing import suffix_of, write_image
from claire_py.parallel.world import Communicator, World
from claire_py.results.chain import Chain, interpolation_for
from claire_py.results.result import Map, carried_image, chain_of
from claire_py.runtime.run import Listener, Run, running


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
    threads: int | None = None,
    overwrite: bool = False,
    progress: Listener | None = None,
    comm: Communicator = None,
) -> ImageOrArray | None:
    """Carry `input` from the moving space of `map` to its fixed space, and on through `then`.

    A map is a result, a 4×4 matrix from fixed to moving RAS, or the path of a result, a matrix
    or an ITK field; "inverse:" before a path takes it backwards.
    input: an image, or the path of a point table, a surface, a neuron or tracts.
    output: the file to write. Without it, the image is returned.
    """
    with running(comm, threads, progress) as run:
        world, how = run.world, interpolation_for(interpolation, labels)
        path = Path(input) if isinstance(input, str | os.PathLike) else None
        kind = shapes.kind_of(path) if path else None
        if output is None:
            if kind:
                raise InputError(f"{path} is {kind.title}; name an output for it")
            return carried_image(chain_of(map, then, like, inverse, world), input, how)
        target = Path(output)
        if kind is None:
            suffix_of(target)
        elif not kind.suits(target):
            ending = (*kind.suffixes, ".surf")[0]
            raise InputError(f"{path} is {kind.title}; end the output's name in {ending}")
        _claim(target, world, overwrite)
        chain = chain_of(map, then, like, inverse, world)
        if path and kind:
            _write_shape(chain, kind, path, target, run)
        else:
            _write_image(chain, input, how, target, run)
        return None


def _claim(target: Path, world: World, overwrite: bool) -> None:
    check_writable(target.parent, world)
    with world.together():
        if target.is_dir():
            raise InputError(f"{target} is a folder; name a file")
        if target.exists() and not overwrite:
            raise InputError(f"{target} exists; add --overwrite, or choose another name")


def _write_shape(chain: Chain, kind: shapes.Kind, path: Path, target: Path, run: Run) -> None:
    with run.world.together():
        shape = kind.read(path, chain.in_axial_planes)
    content = shape.rewritten(chain.carried_points(shape.points), chain.target)
    make_folder(target.parent, run.world)
    with staged(run.world) as staging:
        staging.write(target, content)
    if chain.source is not None:
        grid = chain.source.grid
        outside = np.count_nonzero(~grid.contains(move_points(grid.to_index, shape.points).T))
        if 2 * outside > len(shape.points):
            run.warn(f"most of {path} lies outside its image; check that it is in RAS mm")


def _write_image(chain: Chain, given: ImageLike, how: str, target: Path, run: Run) -> None:
    image = open_image(given, run.world, on=chain.source)
    frames = chain.carried(image, how)
    make_folder(target.parent, run.world)
    with staged(run.world) as staging:
        write_image(
            staging,
            target,
            frames,
            chain.output_grid(),
            image.frames,
            colour=image.colour,
            intent=image.intent,
            time_step=image.time_step,
        )
    for assumption in image.assumptions:
        run.warn(f"{image.name} {assumption}")
