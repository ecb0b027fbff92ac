"""Operations on single images."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.results.scores import Overlap, overlap
from claire_py.solver import synthetic
from claire_py.workflows.cube.cube import Cube


class Figures(NamedTuple):
    low: float
    high: float
    mean: float
    norm: float

    @property
    def largest(self) -> float:
        return max(abs(self.low), abs(self.high))


def figures(cube: Cube, image: Array) -> Figures:
    mean = cube.world.sum(float(image.sum(dtype=float))) / cube.space.grid.size
    return Figures(*cube.volume(image).range(), mean, cube.space.norm(image))


def stretched(cube: Cube, image: Array) -> Array:
    return synthetic.stretched(cube.volume(image)).local


def smoothed(cube: Cube, image: Array, widths: Sequence[float]) -> Array:
    return cube.space.smooth(image, np.array(widths))


def likeness(cube: Cube, fixed: Array, moving: Array) -> Array:
    """Return 1 where the stretched images are equal, and 0 where they differ most."""
    return 1 - np.abs(stretched(cube, fixed) - stretched(cube, moving))


def revalued(cube: Cube, image: Array, shift: float, scale: float, norm: bool, clip: bool) -> Array:
    image = (image + shift) * scale
    image = stretched(cube, image) if norm else image
    return image.clip(0) if clip else image


def scaled_shape(cube: Cube, factor: float) -> Shape:
    return tuple(n if n == 1 else max(2, math.ceil(factor * n)) for n in cube.space.grid.shape)


def resampled(cube: Cube, images: Sequence[Array], shape: Shape) -> Iterator[Array]:
    """Give the cube another size, and yield the images on it, by their Fourier series."""
    old = cube.space
    cube.resize(shape)
    return (cube.space.synthesise(cube.space.adopt(old.analyse(image), old)) for image in images)


def label_overlap(cube: Cube, paths: Sequence[str], names: Sequence[int] | None) -> Overlap:
    truth, found = (cube.volume(cube.read(path, None)).whole() for path in paths)
    if names:
        truth, found = (image * np.isin(image, names) for image in (truth, found))
    return overlap(truth, found, cube.space.grid)


def solenoidal_velocity(cube: Cube) -> Array:
    return synthetic.velocity(cube.space, synthetic.SOLENOIDAL)
