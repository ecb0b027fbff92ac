"""Reads what `register` is to start from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.io.source import Source
from claire_py.options import Options
from claire_py.parallel.volume import Volume
from claire_py.results.links import FieldLink, MatrixLink, ResultLink, open_link
from claire_py.results.result import Map, Result, unwrapped
from claire_py.runtime.run import Run

_NEGLIGIBLE = 0.01  # Voxels.


class Initial(NamedTuple):
    """bend: a deformation that comes before the matrix, in its own voxels."""

    matrix: Array | None = None
    bend: Volume | None = None


def read_initial(
    given: Map | None, sources: Sequence[Source], options: Options, run: Run
) -> Initial:
    if given is None:
        return Initial()
    link = open_link(unwrapped(given) if isinstance(given, Result) else given, run.world)
    fixed, moving = sources
    if isinstance(link, MatrixLink):
        link.read(fixed.file_grid, moving.file_grid)
    if isinstance(link, ResultLink) and link.finished.mapping.deformations:
        run.warn("only the linear part of the earlier result is used; for all of it, give its warp")
    if not isinstance(link, FieldLink):
        return Initial(link.matrix)
    grid, own = fixed.file_grid.grid, link.fixed.grid
    if own.planar != grid.planar or not grid.meets(own):
        raise InputError(f"{link.name} does not lie on {fixed.name}; give a field in its space")
    bend = link.sampled.deformation()
    if max(np.abs(bend.range())) < _NEGLIGIBLE:
        return Initial(link.matrix)
    if "diffeo" not in options.stages or "bspline" in options.stages or options.along:
        run.warn(f"with these options, only the linear part of {link.name} is used as the start")
        return Initial(link.matrix)
    return Initial(link.matrix, bend)
