"""Parts the flow from section to section into the cutting's distortion and the anatomy's change.

Each section is distorted by itself, and anatomy changes steadily. So in every mode, the summed
flow is white noise plus a smooth curve, and Wiener's filter gives the noise. The distortions then
have a zero mean within a window, whose width follows from how large the two parts are.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from claire_py.geometry import Array

_STEADY = (2.0, 6.0, 18.0, 54.0)  # Sections, over which the anatomy may keep its rate of change.
# Of the distortion. Anatomy that changes more from one section to the next does so in bursts,
# and a long window would take those for distortion.
_SMOOTH = 0.04
_FEWEST = 7  # Sections.
_REWEIGHTINGS, _GROSS = 3, 6.0  # The latter is times the usual square of an error.
_AROUND = 5  # Sections, whose median shows a gross error.
_ITERATIONS = 60
_TINY = 1e-8


class Flows(NamedTuple):
    """ends: the two sections of each link. modes: the velocity from the first to the second."""

    ends: Array
    modes: Array
    weights: Array


def _summed(flows: Flows, count: int) -> Array:
    """Return the velocities that would make all sections alike, with a zero mean."""
    steps = np.zeros((len(flows.ends), count))
    steps[np.arange(len(steps))[:, None], flows.ends] = -1, 1
    weighted = steps.T * (flows.weights / flows.weights.max() + _TINY)
    sums = np.linalg.solve(weighted @ steps + 1 / count, weighted)
    return sums.astype(np.float32) @ flows.modes.reshape(len(steps), -1)


class _Curves(NamedTuple):
    """Modes along the stack. shapes: their variances as noise, as a walk, and as a steady curve."""

    modes: Array
    shapes: Array

    @classmethod
    def of(cls, places: Array, steady: float) -> "_Curves":
        lags = np.arange(places[-1] - places[0] + 1) / steady
        alike = (1 + lags) * np.exp(-lags)  # The correlation of two flows.
        grown = np.r_[0, np.cumsum(2 * np.cumsum(alike) - 1)]  # The variance of so many in sum.
        apart, centred = np.abs(places[:, None] - places), linalg.null_space([np.ones(len(places))])
        variances, modes = np.linalg.eigh(centred.T @ (-grown[apart] / 2) @ centred)
        modes = centred @ modes
        walk = np.einsum("ij,ij->j", modes, -apart / 2 @ modes)
        return cls(modes, np.array([np.ones_like(walk), walk, variances.clip(0)]))


class _Variances(NamedTuple):
    """The variances of the white part, and of the steady one in each mode. cost: of that model."""

    cost: float
    white: float
    steady: Array
    modes: Array


def _likeliest(curves: _Curves, summed: Array) -> _Variances:
    """Fit the sizes of the shapes by Whittle's likelihood."""
    power, shapes = ((curves.modes.T @ summed) ** 2).mean(1), curves.shapes
    sizes = (power / shapes.sum(0)).mean() * np.ones(len(shapes)) + _TINY
    for _ in range(_ITERATIONS):
        model = sizes @ shapes + _TINY
        sizes *= (shapes @ (power / model**2)) / (shapes @ (1 / model))
    cost = float((np.log(model) + power / model).sum())
    return _Variances(cost, sizes[0] + _TINY, sizes[1:] @ shapes[1:] + _TINY, curves.modes)


def is_panel(count: int) -> bool:
    """A few sections show no steady change, and may be in any order: they are made alike."""
    return count < _FEWEST


def _rings(rings: Array, modes: Array) -> list[Array]:
    """Return which of an image's modes, in a row, belong to each ring."""
    numbers = np.broadcast_to(rings, modes.shape[1:]).ravel()
    return [numbers == ring for ring in np.unique(numbers)]


def distortions(flows: Flows, places: Array, rings: Array) -> Array:
    """Return the modes of each section. places: along the stack. rings: of like modes."""
    found = _summed(flows, len(places))
    models = [_Curves.of(places, steady) for steady in _STEADY]
    for ring in () if is_panel(len(places)) else _rings(rings, flows.modes):
        brief, *longer = (_likeliest(one, found[:, ring]) for one in models)
        smooth = [one for one in longer if one.steady.min() < _SMOOTH * one.white]
        _, white, steady, modes = min([brief, *smooth], key=lambda one: one.cost)
        found[:, ring] = modes * (white / (white + steady)) @ (modes.T @ found[:, ring])
    return found.reshape(len(places), *flows.modes.shape[1:])


def steady_part(measured: Array, weights: Array, places: Array, rings: Array) -> Array:
    """Return the sections' modes without what is each one's own error, even a gross one.

    weights: from 0 to 1. A section that has none follows its neighbours.
    """
    given, curves = measured.reshape(len(places), -1), _Curves.of(places, _STEADY[0])
    found = ndimage.median_filter(given, (_AROUND, 1), mode="mirror")
    for _ in range(_REWEIGHTINGS):
        misses = weights * ((given - found) ** 2).sum(1)
        trust = weights / (1 + misses / (_GROSS * np.median(misses[weights > 0]) + _TINY)) + _TINY
        for ring in _rings(rings, measured):
            own, last = given[:, ring], found[:, ring]
            sure = last + np.sqrt(trust)[:, None] * (own - last)
            _, white, steady, modes = _likeliest(curves, sure)
            held = modes * (white / steady) @ modes.T + np.diag(trust)
            found[:, ring] = np.linalg.solve(held, trust[:, None] * own)
    return found.reshape(measured.shape).astype(np.float32)
