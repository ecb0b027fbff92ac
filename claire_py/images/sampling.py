"""How an image is read where a map takes the voxels of an output."""

import math
import numbers
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid
from claire_py.images.background import backgrounds, sample_of
from claire_py.images.casting import stored_type
from claire_py.io.source import Source, native
from claire_py.maps.interpolators import KEEP_VALUES, interpolated
from claire_py.options import INTERPOLATIONS, choose
from claire_py.runtime.world import World

_ALIASED = 2.05  # Voxels of the image, from one voxel of the output to the next.


class Sampling(NamedTuple):
    """how: a choice of --interpolation. fill: the value beyond the image, if not its background.

    stored: the type that the output is given in the end, if the user has chosen one.
    """

    how: str = "linear"
    labels: bool = False
    fill: float | None = None
    stored: np.dtype | None = None

    @classmethod
    def of(cls, interpolation: str | None, labels: bool, fill: object = None) -> "Sampling":
        how = interpolation or ("nearest" if labels else "linear")
        choose("interpolation", how, INTERPOLATIONS)
        if labels and how not in KEEP_VALUES:
            raise InputError(f"--interpolation {how} would invent labels; choose nearest or vote")
        if fill is None:
            return cls(how, labels or how == "vote")
        if not isinstance(fill, numbers.Real) or abs(float(fill)) > np.finfo(np.float32).max:
            raise InputError(f"--fill cannot be {fill!r}; give a number, or nan")
        return cls(how, labels or how == "vote", float(fill))

    @property
    def exact(self) -> bool:
        return self.how in KEEP_VALUES

    def opened(self, image: Source) -> Source:
        """Labels are a palette's indices, and not its colours."""
        return (image.labels or image) if self.labels else image

    def storing(
        self, dtype: str | None, image: Source, world: World, warn: Callable[[str], None]
    ) -> "Sampling":
        """dtype: a choice of --dtype."""
        if dtype is None:
            return self
        stored = stored_type(dtype, image, self.exact, world, warn)
        self.require_held(image, stored)
        return self._replace(stored=stored)

    def dtype(self, image: Source) -> np.dtype:
        """Return the type of the values, before any scaling that the file may ask for."""
        return native(image.dtype) if self.exact and not image.intent else np.dtype(np.float32)

    def require_held(self, image: Source, dtype: np.dtype) -> None:
        """Refuse a fill that an output of this type would turn into another value."""
        if not (fill := self.fill):
            return
        if image.intent and not math.isnan(fill):
            raise InputError(
                f"--fill {fill:g} is no {image.intent} for {image.name}; give 0 or nan"
            )
        dtype = native(image.dtype) if image.colour else dtype
        if dtype.kind in "iu":
            low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
            if not (fill.is_integer() and low <= fill <= high):
                raise InputError(
                    f"--fill {fill:g} does not fit the {dtype} values of {image.name}; "
                    f"give a whole number from {low} to {high}"
                )

    def fills(self, image: Source, sample: Callable[[int], Array]) -> Iterator[float]:
        """Yield that of each volume in turn. sample: gives a volume's `sample_of`."""
        if self.fill is not None or self.labels or image.intent:
            yield from [self.fill or 0.0] * image.volumes
        elif image.colour and image.frames == 1:
            yield from backgrounds(list(map(sample, range(image.volumes))), self.exact)
        else:
            for volume in range(image.volumes):
                yield from backgrounds([sample(volume)], self.exact)


def warped_image(image: Volume, warp: Volume, fill: float | None, periodic: bool = False) -> Volume:
    """Return a registration's moving image on its fixed grid."""
    fill = backgrounds([sample_of(image)])[0] if fill is None else fill
    return interpolated(image, warp, "linear", fill, periodic)


def footprint(image: Grid, matrix: Array, output: Grid) -> Array:
    """Return the edges of an output voxel as columns, in the image's voxels."""
    steps = (image.to_index @ matrix @ output.affine)[:3, :3]
    return steps * np.outer(np.greater(image.shape, 1), np.greater(output.shape, 1))


def aliasing(name: str, footprint: Array, remedy: str) -> list[str]:
    """Return a warning if most of an image's voxels would never be read."""
    if (times := np.linalg.norm(footprint, axis=0).max()) < _ALIASED:
        return []
    return [f"{name} is {times:.3g} times as fine as its output, which is aliased; {remedy}"]
