"""Cuts simple polytopes by planes, and keeps their vertices.

Each vertex lies on as many facets as there are dimensions, and leaving one of those leads along an
edge to a neighbour. A vertex on a plane counts as inside it, so the polytope stays simple.
"""

import math
from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.jit import inlined, kernel
from claire_py.kernels.orders import Workspace

_USED, _LIVING, _FACETS, _LOWEST, _FULL = range(5)


class _Vertices(NamedTuple):
    """A row of each for every polytope. A slot without a vertex has an infinite depth."""

    places: Array
    facets: Array
    neighbours: Array
    depths: Array


@inlined
def _slot_of(table: Array, vertex: int, wanted: int) -> int:
    found = 0
    for slot in range(table.shape[1]):
        found = slot if table[vertex, slot] == wanted else found
    return found


@inlined
def _across(
    facets: Array, neighbours: Array, excess: Array, vertex: int, slot: int, other: int
) -> int:
    """Walk around the face of two of a lost vertex's edges, to where the plane crosses it again."""
    behind = facets[vertex, other]
    for _ in range(len(facets)):
        ahead = int(neighbours[vertex, slot])
        if not excess[ahead] > 0:
            break
        gained = facets[ahead, _slot_of(neighbours, ahead, vertex)]
        vertex, slot, behind = ahead, _slot_of(facets, ahead, behind), gained
    return neighbours[vertex, slot]


@inlined
def _find_lost(places: Array, depths: Array, plane: Array, excess: Array, lost: Array) -> int:
    """List the vertices beyond the plane, and count them. excess: gets how far each one is."""
    size, count = len(places), 0
    for v in range(len(depths)):
        excess[v] = -plane[size]
    for axis in range(size):
        along, slope = places[axis], plane[axis]
        for v in range(len(depths)):
            excess[v] += slope * along[v]
    for v in range(len(depths)):
        if excess[v] > 0 and depths[v] < math.inf:
            lost[count] = v
            count += 1
    return count


@inlined
def _split_edge(own: tuple, curvatures: Array, excess: Array, v: int, slot: int, new: int) -> None:
    """Put a new vertex where the plane crosses an edge of the lost vertex v."""
    places, facets, neighbours, depths = own
    w, last = neighbours[v, slot], len(places) - 1
    share = excess[w] / (excess[w] - excess[v])
    for axis in range(last + 1):
        places[axis, new] = places[axis, w] + share * (places[axis, v] - places[axis, w])
        facets[new, axis] = facets[v, axis]
    depths[new], excess[new], neighbours[new, slot] = places[last, new], 0, w
    for axis in range(last):
        depths[new] -= 0.5 * curvatures[axis] * places[axis, new] ** 2
    neighbours[w, _slot_of(neighbours, w, v)] = neighbours[v, slot] = new


@inlined
def _replace(own: tuple, state: Array, curvatures: Array, excess: Array, lost: Array) -> None:
    places, facets, neighbours, depths = own
    new = 0
    for i in range(len(lost)):
        for slot in range(len(places)):
            if not excess[neighbours[int(lost[i]), slot]] > 0:
                while new < state[_USED] and depths[new] < math.inf:
                    new += 1
                _split_edge(own, curvatures, excess, int(lost[i]), slot, new)
                facets[new, slot], state[_USED] = state[_FACETS], max(state[_USED], new + 1)
    state[_FACETS] += 1
    for i in range(len(lost)):
        depths[int(lost[i])] = math.inf


@inlined
def _link(facets: Array, neighbours: Array, excess: Array, v: int) -> None:
    """Join the new vertices on a lost one's edges to their neighbours within the plane."""
    for slot in range(facets.shape[1]):
        new = neighbours[v, slot]
        for other in range(0 if excess[new] > 0 else facets.shape[1]):
            if other != slot:
                neighbours[new, other] = _across(facets, neighbours, excess, v, other, slot)


@kernel
def cutting(
    start: int,
    stop: int,
    chosen: Array,
    vertices: tuple[Array, Array, Array, Array],
    states: Array,
    planes: Array,
    curvatures: Array,
    excess: Workspace,
    lost: Workspace,
) -> None:
    for task in range(start, stop):
        n = chosen[task]
        own = vertices[0][n], vertices[1][n], vertices[2][n], vertices[3][n]
        (places, facets, neighbours, depths), state = own, states[n]
        count, gained = _find_lost(places, depths[: state[_USED]], planes[task], excess, lost), 0
        for i in range(count):
            for slot in range(len(places)):
                gained += excess[neighbours[int(lost[i]), slot]] <= 0
        if state[_LIVING] + gained > len(depths):
            state[_FULL] = 1
            continue
        _replace(own, state, curvatures[n], excess, lost[:count])
        for i in range(count):
            _link(facets, neighbours, excess, int(lost[i]))
        lowest, least = 0, math.inf
        for v in range(state[_USED]):
            if depths[v] < least:
                lowest, least = v, depths[v]
        state[_LIVING], state[_LOWEST] = state[_LIVING] + gained - count, lowest


class Polytopes:
    """Each starts as the points (x, t) with |x| ≤ halves and 0 ≤ t ≤ top, and has room for so many
    vertices. The depth of a point is t − ½ Σ curvatures · x².
    """

    def __init__(self, halves: Array, tops: Array, curvatures: Array, room: int) -> None:
        count, size = len(halves), halves.shape[1] + 1
        corners, axes = np.arange(2**size)[:, None], np.arange(size)
        sides, first = corners >> axes & 1, slice(2**size)
        self._curvatures = np.ascontiguousarray(curvatures, float)
        self._all = places, facets, neighbours, depths = _Vertices(
            np.empty((count, size, room)),
            np.empty((count, room, size), np.int32),
            np.empty((count, room, size), np.int32),
            np.empty((count, room)),
        )
        places[:, :-1, first] = halves[..., None] * (2 * sides.T[:-1] - 1)
        places[:, -1, first] = np.outer(tops, sides[:, -1])
        facets[:, first], neighbours[:, first] = 2 * axes + sides, corners ^ 1 << axes
        depths[:, first] = places[:, -1, first] - (curvatures * halves**2).sum(1)[:, None] / 2
        self._states = np.tile([2**size, 2**size, 2 * size, 0, 0], (count, 1))

    @property
    def full(self) -> Array:
        """Which have had no room for a cut, and so were left as they were."""
        return self._states[:, _FULL] > 0

    def lowest(self) -> tuple[Array, Array]:
        """Return x of each one's deepest vertex, and that depth, which is infinite if it has none.

        The depth is concave, so no other point lies deeper.
        """
        each, vertex = np.arange(len(self._states)), self._states[:, _LOWEST]
        return self._all.places[each, :-1, vertex], self._all.depths[each, vertex]

    def cut(self, chosen: Array, planes: Array) -> None:
        """Keep the points of these polytopes with planes[:, :-1] · (x, t) ≤ planes[:, -1]."""
        work = int(self._states[chosen, _USED].sum()) * planes.shape[1]
        arguments = chosen, tuple(self._all), self._states, planes, self._curvatures
        spare = threads.buffers(self._all.depths.shape[1], np.dtype(float))
        threads.share(cutting, len(chosen), work, *arguments, *spare)
