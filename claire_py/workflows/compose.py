"""`compose`: writes a chain of maps as one transform that ITK and ANTs read."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.io.claims import Claim
from claire_py.io.inputs import Inputs
from claire_py.io.nifti_header import ImageOrArray
from claire_py.io.reading import ImageLike
from claire_py.io.staging import Staging, require_room, staged
from claire_py.io.transforms.itk_writing import write_composite
from claire_py.io.writing import (
    as_field,
    itk_components,
    least_bytes,
    losses,
    require_free,
    suffix_of,
    write_image,
)
from claire_py.large import scratch, streams
from claire_py.large.streaming import STREAMED, write_composite_stream, write_stream
from claire_py.maps.mapping import before_its_matrix
from claire_py.results.chain import Chain
from claire_py.results.result import Map, as_field_image, chain_of, kind_of, listed_maps
from claire_py.runtime.run import Listener, called
from claire_py.runtime.world import Communicator

_COMPOSITE = ".h5"
_SUFFIXES = (".nii.gz", ".nii", ".nrrd", ".mha", ".zarr", _COMPOSITE)


def compose(
    map: Map,
    output: str | os.PathLike[str] | None = None,
    *,
    then: Map | Sequence[Map] = (),
    like: ImageLike | None = None,
    inverse: bool = False,
    threads: int | None = None,
    memory: str | int | None = None,
    overwrite: bool = False,
    progress: Listener | None = None,
    comm: Communicator = None,
) -> ImageOrArray | None:
    """Make the ITK displacement field that carries images as `apply` does with these maps.

    output: the file to write; if it ends in .h5, an ITK composite of an affine map and a field.
    Without it, the field is returned.
    """
    with called(compose, locals(), ("map", "then", "like")) as run:
        world, maps = run.world, listed_maps(map, then)
        if output is None:
            chain = chain_of(map, then, like, inverse, world)
            return as_field_image(chain.whole_warp(), chain.output_grid(), kind_of(like))
        target = Path(output)
        if not target.name.lower().endswith(_SUFFIXES):
            raise InputError(
                f"{target} cannot hold a field; end its name in one of {' '.join(_SUFFIXES)}"
            )
        claim = run.at_end.enter_context(Claim(target.parent, target.name, world).held())
        with world.together():
            Inputs([like], maps).spare([target])
        require_free(target, world, overwrite)
        chain = chain_of(map, then, like, inverse, world)
        contents = as_field(grid := chain.output_grid())
        require_room(target.parent, least_bytes(target, grid, contents, np.float32), world)
        work = scratch.Scratch(scratch.beside(target), world, functools.partial(run.tell, "output"))
        work.clear()
        with work.passing(), staged(world) as staging:
            if chain.warp_is_large and suffix_of(target) in STREAMED:
                _write_in_chunks(chain, staging, target, work)
            else:
                _write_whole(chain, staging, target)
            claim.confirm()
        lost = [] if suffix_of(target) == _COMPOSITE else losses(target, grid, contents)
        for note in [*lost, *chain.assumptions]:
            run.warn(note)
        return None


def _write_whole(chain: Chain, staging: Staging, target: Path) -> None:
    warp, grid = chain.whole_warp(), chain.output_grid()
    if suffix_of(target) == _COMPOSITE:
        parts = itk_components(before_its_matrix(warp, chain.matrix), grid)
        write_composite(staging.path(target), chain.matrix, parts, grid, chain.world)
    else:
        write_image(staging, target, itk_components(warp, grid), grid, as_field(grid))


def _write_in_chunks(chain: Chain, staging: Staging, target: Path, work: scratch.Scratch) -> None:
    whole, grid = chain.in_chunks(None, work), chain.output_grid()
    parts = functools.partial(itk_components, grid=grid)
    if suffix_of(target) == _COMPOSITE:
        bent = whole.then(np.linalg.inv(chain.matrix))
        field = streams.of_warp(bent, grid, as_field(grid), parts)
        write_composite_stream(staging, target, chain.matrix, field, work)
    else:
        write_stream(staging, target, streams.of_warp(whole, grid, as_field(grid), parts), work)
