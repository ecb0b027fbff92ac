"""A simple polytope by its vertices, which half-spaces cut down."""

import itertools

import numpy as np

from claire_py.geometry import Array


class Polytope:
    """Each vertex knows its facets. Two vertices share an edge when they share all but one."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self._random = np.random.default_rng(0)
        choices, axes = (
            np.array(list(itertools.product((0, 1), repeat=len(lower)))),
            np.arange(len(lower)),
        )
        self.vertices = np.where(choices, upper, lower)
        self._facets = self._names((2, len(lower)))[choices, axes]

    def _names(self, shape: tuple[int, ...]) -> Array:
        """Facets have random names, so that the XOR of a set of them names the set."""
        return self._random.integers(2**63, size=shape)

    def cut(self, normal: Array, offset: float) -> None:
        """Keep the part where normal · x ≤ offset; each edge that crosses leaves a new vertex."""
        excess, dimension = self.vertices @ normal - offset, len(normal)
        gone, kept = np.flatnonzero(excess > 0), np.flatnonzero(excess <= 0)
        if not len(gone):
            return
        edges = np.bitwise_xor.reduce(self._facets, axis=1)[:, None] ^ self._facets
        lost, remaining = edges[gone].ravel(), edges[kept].ravel()
        order = np.argsort(lost)
        partners = order[np.searchsorted(lost, remaining, sorter=order) % len(lost)]
        crossing = np.flatnonzero(lost[partners] == remaining)
        inside, outside = kept[crossing // dimension], gone[partners[crossing] // dimension]
        along = (excess[inside] / (excess[inside] - excess[outside]))[:, None]
        vertices = self.vertices[inside] + along * (self.vertices[outside] - self.vertices[inside])
        facets = self._facets[inside]
        facets[np.arange(len(inside)), crossing % dimension] = self._names(())
        self.vertices = np.r_[self.vertices[kept], vertices]
        self._facets = np.r_[self._facets[kept], facets]
