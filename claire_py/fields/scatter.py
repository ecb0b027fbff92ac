"""Reading a distributed field at any points: those beyond the ghost layers travel to its owner."""

import functools
import math
from collections.abc import Callable

import numpy as np

from claire_py.fields.halo import GHOST, Halo
from claire_py.fields.layout import Layout
from claire_py.geometry import Array, Shape
from claire_py.kernels import threads
from claire_py.kernels.arrays import extremes
from claire_py.kernels.backend import backend_of, to_host
from claire_py.kernels.interpolation import Points, find_strays, interpolate
from claire_py.kernels.points import nearest_nodes, values_at
from claire_py.runtime.events import INTERPOLATION, event
from claire_py.runtime.world import PendingExchange

_SHARE = 1 << 18  # Points between two calls that let MPI go on with its messages.


class _Errand:
    """Takes positions, of shape (3, n), to the ranks that hold them, and brings answers back.

    places: where each answer belongs, if not at its position's number. They are kept in the order
    in which the answers come.
    """

    def __init__(self, layout: Layout, positions: Array, places: Array | None = None) -> None:
        self.world, self._backend = layout.world, backend_of(positions)
        order, self._asked = self._backend.empty((0,), int), dict[int, int]()
        if positions.size:
            owners = _owners(layout, positions)
            order = np.argsort(owners, kind="stable")
            peers, counts = (to_host(x).tolist() for x in np.unique(owners, return_counts=True))
            self._asked = dict(zip(peers, counts, strict=True))
        self.places = order if places is None else places[order]
        self._asking = self.world.announce(self._asked)
        self.questions = self._backend.empty((3, sum(self._asking.values())), positions.dtype)
        self.world.exchange(
            _split(positions[:, order], self._asked), _split(self.questions, self._asking)
        )

    def reply(self, answers: Array) -> tuple[Array, PendingExchange]:
        """Send (components, questions) back, and return where this rank's answers will come."""
        replies = self._backend.empty((len(answers), len(self.places)), answers.dtype)
        pending = self.world.start(_split(answers, self._asking), _split(replies, self._asked))
        return replies, pending


def _owners(layout: Layout, positions: Array) -> Array:
    owners = backend_of(positions).zeros(positions.shape[1:], int)
    for axis, parts in enumerate(layout.parts):
        if parts > 1:
            cells = np.floor(positions[axis]).clip(0, layout.shape[axis] - 1)
            owners = owners * parts + layout.parts_of(axis, cells)
    return owners


def _split(array: Array, counts: dict[int, int]) -> dict[int, Array]:
    stops = np.cumsum(list(counts.values()), dtype=int)
    return {
        peer: array[:, stop - n : stop]
        for (peer, n), stop in zip(counts.items(), stops, strict=True)
    }


def _positions(halo: Halo, points: Points, flat: Array) -> Array:
    """Return where in the grid the points with these flat indices lie."""
    values, scale, origin = points
    positions, (_, _, n1, n2) = backend_of(flat).empty((3, len(flat)), values.dtype), values.shape
    for axis, step in enumerate((n1 * n2, n2, 1) if len(flat) else ()):
        along, size = scale * values[axis].ravel()[flat].astype(np.float64), halo.layout.shape[axis]
        if origin is not None:
            along += flat // step % values.shape[1 + axis] + origin[axis]
        along = np.nan_to_num(along, nan=0, posinf=0, neginf=0)
        positions[axis] = along % size if halo.periodic else along.clip(0, size - 1)
    return positions


class ScatterPlan:
    """Interpolation at fixed points. Making the plan and using it are collective."""

    def __init__(self, halo: Halo, points: Points) -> None:
        self.points, self._window = points, halo.window(points.values.dtype)
        self._halo, self._errand = halo, None
        if halo.layout.world.size == 1:
            return
        strays = find_strays(self._window, points)
        self._errand = _Errand(halo.layout, _positions(halo, points, strays), strays)
        self._flat = {points.values.shape[1:]: self._errand.places}

    @event(INTERPOLATION)
    def sample(
        self, padded: Array, out: Array | None = None, *, order: int = 3, fill: bool = False
    ) -> Array:
        """Write the field at the points to `out`, which may have ghost layers.

        fill: the field's ghost layers are yet to be filled.
        """
        shape, halo, backend = self.points.values.shape[1:], self._halo, backend_of(padded)
        result = backend.empty((len(padded), *shape), padded.dtype) if out is None else out
        ghosts = halo.start_filling(padded) if fill else PendingExchange(halo.layout.world)
        if self._errand is None:
            interpolate(padded, self._window, self.points, result, order=order)
            return result

        def work(planes: range, pending: PendingExchange) -> None:
            at_once = _SHARE * threads.count() * backend.appetite
            step = max(1, at_once // max(1, shape[1] * shape[2]))
            for first in range(0, len(planes), step):
                some = planes[first : first + step]
                interpolate(padded, self._window, self.points, result, order=order, planes=some)
                pending.advance()

        early = self._clear_of_ghosts if fill else range(0)
        work(early, ghosts)
        ghosts.wait()
        questions = Points(self._errand.questions[:, None, None])
        answers = backend.empty((len(padded), *questions.values.shape[1:]), padded.dtype)
        interpolate(padded, self._window, questions, answers, order=order)
        replies, pending = self._errand.reply(answers[:, 0, 0])
        work(range(early.start), pending)
        work(range(early.stop, shape[0]), pending)
        pending.wait()
        assert result.flags.c_contiguous
        for component, values in zip(result, replies, strict=True) if replies.size else ():
            component.ravel()[self._places(result.shape[1:])] = values
        return result

    def _places(self, shape: Shape) -> Array:
        """Return the strays' flat indices in a pencil of this shape."""
        if shape not in self._flat:
            _, n1, n2 = inner = self.points.values.shape[1:]
            flat, (a, b, c) = self._flat[inner], (np.subtract(shape, inner) // 2).tolist()
            rows = (flat // (n1 * n2) + a) * shape[1] + flat // n2 % n1 + b
            self._flat[shape] = rows * shape[2] + flat % n2 + c
        return self._flat[shape]

    @functools.cached_property
    def _clear_of_ghosts(self) -> range:
        """Half of the planes whose points read no ghost plane. The rest hide the replies."""
        offsets = self.points.values[0]
        if self.points.origin != self._halo.layout.origin or not offsets.size:
            return range(0)
        reach = abs(self.points.scale) * np.abs(extremes(offsets[None])).max() + GHOST + 2
        if not 2 * reach < len(offsets):
            return range(0)
        return range(math.ceil(reach), max(math.ceil(reach), len(offsets) // 2))


def nearest(layout: Layout, local: Array, positions: Array) -> Array:
    """Return the values of the voxels nearest to `positions`, (3, n0, n1, n2), bit for bit."""
    nodes = nearest_nodes(positions, layout.shape).reshape(3, -1)
    values = at_owners(layout, nodes, lambda mine: values_at(local, mine, layout.origin))
    return values.reshape(positions.shape[1:])


def at_owners(layout: Layout, positions: Array, answer: Callable[[Array], Array]) -> Array:
    """Return a value for each of the positions (3, n), from the rank that holds its voxel."""
    if layout.world.size == 1:
        return answer(positions)
    errand = _Errand(layout, positions)
    answers = answer(errand.questions)
    values = backend_of(answers).empty(positions.shape[1:], answers.dtype)
    replies, pending = errand.reply(answers[None])
    pending.wait()
    values[errand.places] = replies[0]
    return values
