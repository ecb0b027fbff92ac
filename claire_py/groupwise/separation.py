"""Parts the flow from section to section into the cutting's distortion and the anatomy's change.

Each section is distorted by itself, and anatomy changes steadily. So in every mode, the summed
flow is white noise plus a smooth curve, and Wiener's filter gives the noise. The distortions then
have a zero mean within a window, whose width follows from how large the two parts are.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from claire_py.geometry import Array

_STEADY = (2.0, 6.0, 18.0, 54.0)  # Sections, over which the anatomy may keep its rate of change.
# Of the distortion. Anatomy that changes more from one section to the next does so in bursts,
# and a long window would take those for distortion.
_SMOOTH = 0.04
_FEWEST = 7  # Sections. Fewer show no steady change, and are all given their mean shape.
_ITERATIONS = 60
_TINY = 1e-8


class Flows(NamedTuple):
    """ends: the two sections of each link. modes: the velocity from the first to the second."""

    ends: Array
    modes: Array
    precision: Array


class Anchors(NamedTuple):
    """The modes that would put each section on a volume, and the precision of those."""

    modes: Array
    precision: Array


def _summed(flows: Flows, count: int) -> Array:
    """Return the velocities that would make all sections alike, with a zero mean."""
    steps = np.zeros((len(flows.ends), count))
    steps[np.arange(len(steps))[:, None], flows.ends] = -1, 1
    weights = flows.precision / np.median(flows.precision)
    weighted = steps.T * (weights / (1 + weights) / np.ptp(flows.ends, axis=1) ** 2 + 1e-6)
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


class _Parts(NamedTuple):
    """The variances of the distortion, and of the anatomy in each mode. cost: of that model."""

    cost: float
    distortion: float
    anatomy: Array
    modes: Array


def _likeliest(curves: _Curves, summed: Array) -> _Parts:
    """Fit the sizes of the shapes by Whittle's likelihood."""
    power, shapes = ((curves.modes.T @ summed) ** 2).mean(1), curves.shapes
    sizes = (power / shapes.sum(0)).mean() * np.ones(len(shapes)) + _TINY
    for _ in range(_ITERATIONS):
        model = sizes @ shapes + _TINY
        sizes *= (shapes @ (power / model**2)) / (shapes @ (1 / model))
    cost = float((np.log(model) + power / model).sum())
    return _Parts(cost, sizes[0] + _TINY, sizes[1:] @ shapes[1:] + _TINY, curves.modes)


def distortions(flows: Flows, places: Array, rings: Array, anchors: Anchors | None = None) -> Array:
    """Return the modes of each section. places: along the stack. rings: of like modes."""
    models = [_Curves.of(places, steady) for steady in _STEADY]
    summed = _summed(flows, len(places))
    found, rings = np.zeros_like(summed), np.broadcast_to(rings, flows.modes.shape[1:]).ravel()
    for ring in np.unique(rings):
        own = summed[:, rings == ring]
        brief, *longer = (_likeliest(one, own) for one in models)
        smooth = [one for one in longer if one.anatomy.min() < _SMOOTH * one.distortion]
        _, distortion, anatomy, modes = min([brief, *smooth], key=lambda one: one.cost)
        anatomy = anatomy if len(places) >= _FEWEST else np.full_like(anatomy, _TINY**2)
        if anchors is None:
            found[:, rings == ring] = modes * (distortion / (distortion + anatomy)) @ modes.T @ own
        else:
            held = anchors.modes.reshape(len(places), -1)[:, rings == ring]
            found[:, rings == ring] = _anchored(
                modes.T @ own, anatomy, modes, held, anchors.precision
            )
    return found.reshape(len(places), *flows.modes.shape[1:])


def _anchored(spectrum: Array, anatomy: Array, modes: Array, own: Array, precision: Array) -> Array:
    """The volume takes the place of the zero mean. Its noise shows where the anatomy's is less."""
    weights = precision / (precision + np.median(precision) + _TINY) + 1e-4
    fine = anatomy <= np.median(anatomy)
    misses = (modes.T[fine] @ (np.sqrt(weights)[:, None] * (own - modes @ spectrum))) ** 2
    weights = weights / (misses.mean() + _TINY)
    held = modes / anatomy
    return np.linalg.solve(
        held @ modes.T + np.diag(weights), held @ spectrum + weights[:, None] * own
    )
