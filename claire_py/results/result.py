"""A finished registration as Python callers see it."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from claire_py.fields.volume import Volume
from claire_py.geometry import Array, FileGrid
from claire_py.images.sampling import Sampling
from claire_py.io.landmarks import checked_points
from claire_py.io.nifti_header import ImageOrArray, packed_colours, to_nibabel
from claire_py.io.reading import ImageLike, open_image
from claire_py.io.source import ONE_VOLUME, Contents, Source
from claire_py.io.writing import as_field, itk_components
from claire_py.maps.mapping import jacobian
from claire_py.results.chain import Chain
from claire_py.results.container import read_result
from claire_py.results.finished import Registration
from claire_py.results.outputs import Outputs
from claire_py.results.report.contents import Report
from claire_py.results.saving import save_anew
from claire_py.runtime.launch import join
from claire_py.runtime.sameness import require_same_call
from claire_py.runtime.world import Communicator, World


class Result:
    """The map from the fixed image's space to the moving image's. `register` and `load` make it.

    Images come as nibabel images, or as arrays if the fixed image was one. Under MPI all ranks
    must use a result together, and each gets the whole image; `save` gathers nothing.
    """

    def __init__(
        self, finished: Registration, arrays: bool = False, colours: Source | None = None
    ) -> None:
        """colours: the moving picture, if `warped` is to keep its colours."""
        self._finished, self._arrays, self._colours = finished, arrays, colours

    @property
    def report(self) -> Report:
        """What report.json holds."""
        return self._finished.report

    @report.setter
    def report(self, report: Report) -> None:
        self._finished.report = report

    @property
    def affine(self) -> Array:
        """The linear stages' 4×4 matrix, from fixed to moving RAS millimetres."""
        return self._finished.mapping.matrix.copy()

    @property
    def warped(self) -> ImageOrArray:
        """The moving image on the fixed grid."""
        finished, picture = self._finished, self._colours
        if picture is None:
            return _image([finished.warped_volume()], finished.fixed, self._arrays)
        colours = list(
            Chain([finished], finished.world).carried(picture, Sampling(fill=finished.fill))
        )
        return _image(colours, finished.fixed, self._arrays, picture)

    @property
    def warp(self) -> ImageOrArray:
        """The whole map, as warp.nii.gz holds it: an ITK displacement field in LPS millimetres."""
        warp, grid = self._finished.warp(), self._finished.fixed
        return _image(list(itk_components(warp, grid)), grid, self._arrays, as_field(grid))

    @property
    def jacobian(self) -> ImageOrArray:
        """det J of the whole map, on the fixed grid."""
        return _image([jacobian(self._finished.warp())], self._finished.fixed, self._arrays)

    @property
    def confidence(self) -> ImageOrArray:
        """How far the images bear the map out, from 0 to 1, on the fixed grid."""
        return _image([self._finished.confidence_volume()], self._finished.fixed, self._arrays)

    def apply(
        self,
        image: ImageLike,
        *,
        labels: bool = False,
        inverse: bool = False,
        then: "Map | Sequence[Map]" = (),
        like: ImageLike | None = None,
        interpolation: str | None = None,
        fill: float | None = None,
    ) -> ImageOrArray:
        """Carry an image or a series from moving to fixed space, or back if `inverse`.

        With `labels`, values and type are kept exactly. An array must lie on the grid that it
        is carried from, and comes back as an array. The rest is as for `claire_py.apply`.
        """
        sampling = Sampling.of(interpolation, labels, fill)
        chain = chain_of(self, then, like, inverse, self._finished.world)
        return carried_image(chain, image, sampling)

    def apply_to_points(
        self, points: ArrayLike, *, inverse: bool = False, then: "Map | Sequence[Map]" = ()
    ) -> Array:
        """Carry points of shape (n, 3), in RAS mm, from moving to fixed space, or back."""
        chain = chain_of(self, then, None, inverse, self._finished.world)
        return chain.carried_points(checked_points(points))

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        format: str = "nii.gz",
        save: str | Sequence[str] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the files that `save` lists, and always result.h5 and report.json."""
        asked = {"output": folder, "format": format, "save": save, "overwrite": overwrite}
        require_same_call(self._finished.world, "save", asked)
        save_anew(self._finished, Path(folder), Outputs.of(format, save), overwrite)

    def _repr_html_(self) -> str | None:
        return self._finished.sheet.overview() if self._finished.sheet else None


Map = str | os.PathLike[str] | Result | Array


def load(folder: str | os.PathLike[str], *, comm: Communicator = None) -> Result:
    """Open a saved result. Its result.h5 alone is enough for everything but `warped`."""
    return Result(read_result(Path(folder), join(comm)))


def unwrapped(result: Result) -> Registration:
    """For the workflows that take a `Result`; a method would become part of its interface."""
    return result._finished


def listed_maps(first: Map, then: Map | Sequence[Map]) -> list[Map]:
    return [first, *(then if isinstance(then, Sequence) and not isinstance(then, str) else [then])]


def chain_of(
    first: Map, then: Map | Sequence[Map], like: ImageLike | None, inverse: bool, world: World
) -> Chain:
    maps = listed_maps(first, then)
    grid = None if like is None else open_image(like, world, "image given as like", in_chunks=True)
    return Chain([unwrapped(m) if isinstance(m, Result) else m for m in maps], world, inverse, grid)


def carried_image(
    chain: Chain, image: ImageLike, sampling: Sampling, warn: Callable[[str], None] | None = None
) -> ImageOrArray:
    opened = sampling.opened(open_image(image, chain.world, on=chain.source))
    frames, as_array = list(chain.carried(opened, sampling, True)), isinstance(image, np.ndarray)
    if warn is not None:
        for note in chain.notes(opened, sampling):
            warn(note)
    if opened.packed and opened.frames == 1:
        packed = frames[0].holding(packed_colours([frame.local for frame in frames]))
        return _image([packed], chain.output_grid(), as_array)
    return _image(frames, chain.output_grid(), as_array, opened)


def _image(
    frames: list[Volume], grid: FileGrid, as_array: bool, contents: Contents = ONE_VOLUME
) -> ImageOrArray:
    image = to_nibabel([frame.whole() for frame in frames], grid, contents)
    if not as_array:
        return image
    shape = grid.shape[: grid.ndim] + (len(frames),) * (len(frames) > 1)
    return np.asarray(image.dataobj).reshape(shape)
