"""Reads what `register` is to start from."""

from collections.abc import Sequence

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import require_one_dimension
from claire_py.io.matrices import from_convention
from claire_py.io.source import Source
from claire_py.options import CONVENTIONS, Options, choose
from claire_py.pipeline.initial import FROM_HEADERS, InitialMap
from claire_py.pipeline.pair import Pair
from claire_py.results.links import CompositeLink, FieldLink, MatrixLink, ResultLink, open_link
from claire_py.results.result import Map, Result, unwrapped
from claire_py.runtime.run import Run

_NEGLIGIBLE = 0.01  # Voxels.
_CLEAR_LEAD, _TIMES_AS_GOOD = 0.08, 1.3
_NEARLY_AS_GOOD = 0.85


def read_initial(
    given: Map | None,
    convention: str | None,
    sources: Sequence[Source],
    pair: Pair,
    options: Options,
    run: Run,
) -> InitialMap:
    """sources: the images in full, on whose voxels some conventions depend."""
    if convention is not None:
        choose("initial_format", convention, CONVENTIONS)
        if given is None:
            raise InputError("--initial-format is about --initial; give that, or drop the option")
    if given is None:
        return FROM_HEADERS
    link = open_link(
        unwrapped(given) if isinstance(given, Result) else given, run.world, convention
    )
    fixed, moving = sources
    if isinstance(link, CompositeLink):
        link = link.as_field(pair.sources[0].file_grid, run.world)
    if isinstance(link, MatrixLink):
        link.convert(fixed.file_grid, moving.file_grid)
        if link.transform and link.transform.guessed:
            _question_convention(link, sources, pair, options, run)
    if isinstance(link, ResultLink) and link.finished.mapping.deformations:
        run.warn("only the linear part of the earlier result is used; for all of it, give its warp")
    if not isinstance(link, FieldLink):
        return InitialMap(link.matrix)
    grid, own = fixed.file_grid.grid, link.fixed.grid
    require_one_dimension(link.name, own, fixed.name, grid, "give a field in its space")
    if not grid.meets(own):
        raise InputError(f"{link.name} does not lie on {fixed.name}; give a field in its space")
    field = link.sampled.deformation()
    if max(np.abs(field.range())) < _NEGLIGIBLE:
        return InitialMap(link.matrix)
    if "diffeo" not in options.stages or "bspline" in options.stages or options.along:
        run.warn(f"with these options, only the linear part of {link.name} is used as the start")
        return InitialMap(link.matrix)
    return InitialMap(link.matrix, field)


def _question_convention(
    link: MatrixLink, sources: Sequence[Source], pair: Pair, options: Options, run: Run
) -> None:
    """Say so if the images agree far better when a bare matrix is not read as FSL's."""
    fixed, moving = (source.file_grid for source in sources)
    likeness = {
        name: pair.likeness(from_convention(link.stored, name, fixed, moving, link.name))
        for name in ("fsl", "greedy", "itk", "afni")
    }
    bar = max(likeness["fsl"] + _CLEAR_LEAD, _TIMES_AS_GOOD * likeness["fsl"])
    bar = max(bar, _NEARLY_AS_GOOD * max(likeness.values()))
    better = [name for name in sorted(likeness, key=lambda n: -likeness[n]) if likeness[name] > bar]
    if not better:
        return
    names = " or ".join(better).replace("greedy", "greedy or niftyreg")
    doubt = (
        f"{link.name} is taken for FSL's, but the images agree far better if it is read as by "
        f"{names}; say which with --initial-format"
    )
    if "global" not in options.stages and not pair.overlaps(link.matrix):
        raise InputError(doubt)
    run.warn(doubt)
