"""Reading a distributed field at any points: those beyond the ghost layers travel to its owner."""

from collections.abc import Callable

import numpy as np

from claire_py.geometry import Array, last_axes
from claire_py.kernels.interpolation import Points, find_strays, interpolate
from claire_py.parallel.halo import Halo
from claire_py.parallel.layout import Layout


class _Errand:
    """Takes positions, of shape (3, n), to the ranks that hold them, and brings answers back."""

    def __init__(self, layout: Layout, positions: Array) -> None:
        self.world = layout.world
        cells = [np.floor(p).clip(0, n - 1) for p, n in zip(positions, layout.shape, strict=True)]
        places = [layout.parts_of(axis, cell) for axis, cell in enumerate(cells)]
        owners = np.ravel_multi_index(places, layout.parts)
        self.order = np.argsort(owners, kind="stable")
        peers, counts = np.unique(owners, return_counts=True)
        self._asked = dict(zip(peers.tolist(), counts.tolist(), strict=True))
        self._asking = self.world.announce(self._asked)
        self.questions = np.empty((3, sum(self._asking.values())), positions.dtype)
        self.world.exchange(
            _split(positions[:, self.order], self._asked), _split(self.questions, self._asking)
        )

    def reply(self, answers: Array) -> Array:
        """Send (components, questions) back; return this rank's answers, sorted as `order`."""
        replies = np.empty((len(answers), len(self.order)), answers.dtype)
        self.world.exchange(_split(answers, self._asking), _split(replies, self._asked))
        return replies


def _split(array: Array, counts: dict[int, int]) -> dict[int, Array]:
    stops = np.cumsum(list(counts.values()), dtype=int)
    return {
        peer: array[:, stop - n : stop]
        for (peer, n), stop in zip(counts.items(), stops, strict=True)
    }


class ScatterPlan:
    """Interpolation at fixed points. Making the plan and using it are collective."""

    def __init__(self, halo: Halo, points: Points) -> None:
        self.points, self._window = points, halo.window(points.values.dtype)
        self._errand = None
        if halo.layout.world.size == 1:
            return
        strays = np.unravel_index(find_strays(self._window, points), points.values.shape[1:])
        positions = points.scale * points.values[last_axes(*strays)].astype(np.float64)
        if points.origin is not None:
            positions += np.array(strays) + np.c_[list(points.origin)]
        sizes = np.c_[list(halo.layout.shape)]
        positions = np.nan_to_num(positions, nan=0, posinf=0, neginf=0)
        positions = positions % sizes if halo.periodic else positions.clip(0, sizes - 1)
        self._errand = _Errand(halo.layout, positions.astype(points.values.dtype))
        self._strays = [index[self._errand.order] for index in strays]

    def sample(
        self, padded: Array, out: Array | None = None, *, order: int = 3, add: bool = False
    ) -> Array:
        """Write, or add, the field at the points to `out`, which may have ghost layers."""
        shape = self.points.values.shape[1:]
        if out is None:
            out = np.empty((len(padded), *shape), padded.dtype)
        interpolate(padded, self._window, self.points, out, order=order, add=add)
        if self._errand is not None:
            questions = Points(self._errand.questions[:, None, None])
            answers = np.empty((len(padded), *questions.values.shape[1:]), padded.dtype)
            interpolate(padded, self._window, questions, answers, order=order)
            margins = np.subtract(out.shape[1:], shape) // 2
            where = (index + margin for index, margin in zip(self._strays, margins, strict=True))
            out[last_axes(*where)] += self._errand.reply(answers[:, 0, 0])
        return out


def nearest(layout: Layout, block: Array, positions: Array) -> Array:
    """Return the values of the voxels nearest to `positions`, of shape (3, ...), bit for bit."""
    indices = np.array(
        [
            np.floor(p + 0.5).clip(0, n - 1).astype(np.int32).ravel()
            for p, n in zip(positions, layout.shape, strict=True)
        ]
    )
    origin = np.c_[list(layout.origin)].astype(np.int32)
    values = at_owners(layout, indices, lambda mine: block[tuple(mine - origin)])
    return values.reshape(positions.shape[1:])


def at_owners(layout: Layout, positions: Array, answer: Callable[[Array], Array]) -> Array:
    """Return a value for each of the positions (3, n), from the rank that holds its voxel."""
    if layout.world.size == 1:
        return answer(positions)
    errand = _Errand(layout, positions)
    answers = answer(errand.questions)
    values = np.empty(positions.shape[1], answers.dtype)
    values[errand.order] = errand.reply(answers[None])[0]
    return values
