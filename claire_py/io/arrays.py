"""Arrays whose voxels stay in their files until a part of them is asked for."""

import itertools
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from claire_py.geometry import Array, Index, Shape
from claire_py.io.source import Sliceable


@dataclass
class Parts:
    """load(index) reads just that part, or the `chunks` that it touches."""

    shape: Shape
    dtype: np.dtype
    load: Callable[[Index], ArrayLike]
    chunks: Shape | None = None
    held: bool = False

    def __getitem__(self, index: Index) -> ArrayLike:
        return self.load(index)


@dataclass
class Whole:
    """load() reads all of it, once."""

    shape: Shape
    dtype: np.dtype
    load: Callable[[], Array]
    held: bool = field(default=True, init=False)
    _held: Array | None = None
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def __getitem__(self, index: Index) -> Array:
        with self._lock:
            if self._held is None:
                self._held = self.load().reshape(self.shape)
        return self._held[index]


@dataclass
class Stacked:
    """load(place) gives the array at that place along the first `outer` axes."""

    shape: Shape
    dtype: np.dtype
    outer: int
    load: Callable[[tuple[int, ...]], Sliceable]

    @property
    def chunks(self) -> Shape:
        return (1,) * self.outer + tuple(self.shape[self.outer :])

    def __getitem__(self, index: Index) -> Array:
        sides = cast(tuple[int | slice, ...], index)
        chosen = [np.arange(n)[side] for n, side in zip(self.shape, sides, strict=True)]
        outer, inner = chosen[: self.outer], [c.size for c in chosen[self.outer :] if c.ndim]
        places = list(itertools.product(*(side.ravel().tolist() for side in outer)))
        out = np.empty((len(places), *inner), self.dtype)
        for row, place in enumerate(places if out.size else []):
            out[row] = self.load(place)[index[self.outer :]]
        return out.reshape([side.size for side in chosen if side.ndim])
