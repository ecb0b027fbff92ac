"""Reading a distributed field at any points: those beyond the ghost layers travel to its owner."""

import functools
import math
from collections.abc import Callable

import numpy as np

from claire_py.geometry import Array, Shape, last_axes
from claire_py.kernels import threads
from claire_py.kernels.interpolation import Points, find_strays, interpolate
from claire_py.parallel.halo import GHOST, Halo
from claire_py.parallel.layout import Layout
from claire_py.parallel.world import Underway

_SHARE = 1 << 18  # Points between two calls that let MPI go on with its messages.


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

    def reply(self, answers: Array) -> tuple[Array, Underway]:
        """Send (components, questions) back; this rank's answers will come sorted as `order`."""
        replies = np.empty((len(answers), len(self.order)), answers.dtype)
        underway = self.world.start(_split(answers, self._asking), _split(replies, self._asked))
        return replies, underway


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
        self._halo, self._errand = halo, None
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
        self._strays, self._flat = np.array(strays)[:, self._errand.order], dict[Shape, Array]()

    def sample(
        self, padded: Array, out: Array | None = None, *, order: int = 3, fill: bool = False
    ) -> Array:
        """Write the field at the points to `out`, which may have ghost layers.

        fill: the field's ghost layers are yet to be filled.
        """
        shape, halo = self.points.values.shape[1:], self._halo
        result = np.empty((len(padded), *shape), padded.dtype) if out is None else out
        ghosts = halo.start_filling(padded) if fill else Underway(halo.layout.world)
        if self._errand is None:
            interpolate(padded, self._window, self.points, result, order=order)
            return result

        def work(planes: range, underway: Underway) -> None:
            step = max(1, _SHARE * threads.count() // max(1, shape[1] * shape[2]))
            for first in range(0, len(planes), step):
                some = planes[first : first + step]
                interpolate(padded, self._window, self.points, result, order=order, planes=some)
                underway.advance()

        early = self._clear_of_ghosts if fill else range(0)
        work(early, ghosts)
        ghosts.wait()
        questions = Points(self._errand.questions[:, None, None])
        answers = np.empty((len(padded), *questions.values.shape[1:]), padded.dtype)
        interpolate(padded, self._window, questions, answers, order=order)
        replies, underway = self._errand.reply(answers[:, 0, 0])
        work(range(early.start), underway)
        work(range(early.stop, shape[0]), underway)
        underway.wait()
        for component, values in zip(result, replies, strict=True):
            component.reshape(-1, copy=False)[self._places(result.shape[1:])] = values
        return result

    def _places(self, shape: Shape) -> Array:
        """Return the strays' flat indices in a block of this shape."""
        if shape not in self._flat:
            margins = np.subtract(shape, self.points.values.shape[1:]) // 2
            steps = shape[1] * shape[2], shape[2], 1
            self._flat[shape] = np.dot(steps, self._strays + margins[:, None])
        return self._flat[shape]

    @functools.cached_property
    def _clear_of_ghosts(self) -> range:
        """Half of the planes whose points read no ghost plane. The rest hide the replies."""
        offsets = self.points.values[0]
        if self.points.origin != self._halo.layout.origin or not offsets.size:
            return range(0)
        reach = abs(self.points.scale) * max(offsets.max(), -offsets.min()) + GHOST + 2
        if not 2 * reach < len(offsets):
            return range(0)
        return range(math.ceil(reach), max(math.ceil(reach), len(offsets) // 2))


def nearest(layout: Layout, block: Array, positions: Array) -> Array:
    """Return the values of the voxels nearest to `positions`, of shape (3, ...), bit for bit."""
    indices = np.empty(positions.shape, np.int32)
    for out, along, n in zip(indices, positions, layout.shape, strict=True):
        out[...] = (along + along.dtype.type(0.5)).clip(0, n - 1)

    def pick(mine: Array) -> Array:
        i, j, k = mine - np.c_[list(layout.origin)].astype(np.int32)
        return block.ravel().take((i.astype(np.int64) * block.shape[1] + j) * block.shape[2] + k)

    return at_owners(layout, indices.reshape(3, -1), pick).reshape(positions.shape[1:])


def at_owners(layout: Layout, positions: Array, answer: Callable[[Array], Array]) -> Array:
    """Return a value for each of the positions (3, n), from the rank that holds its voxel."""
    if layout.world.size == 1:
        return answer(positions)
    errand = _Errand(layout, positions)
    answers = answer(errand.questions)
    values = np.empty(positions.shape[1], answers.dtype)
    replies, underway = errand.reply(answers[None])
    underway.wait()
    values[errand.order] = replies[0]
    return values
