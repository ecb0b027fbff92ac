"""Parts the flow from section to section into the cutting's distortion and the anatomy's change.

Each section is distorted by itself, and anatomy changes steadily. So in every mode, the summed
flow is white noise plus a smooth curve, and Wiener's filter gives the noise. The distortions then
have a zero mean within a window, whose width follows from how large the two parts are.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from claire_py.geometry import Array

_STEADY = 4.0  # Sections, over which the anatomy keeps its rate of change.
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


def _curves(places: Array) -> tuple[Array, Array]:
    """Return modes along the stack, and their variances: as noise, as a walk, as a steady curve."""
    apart = np.abs(places[:, None] - places)
    steady = -_STEADY * (apart + _STEADY * np.expm1(-apart / _STEADY))
    centred = linalg.null_space(np.ones((1, len(places))))
    variances, modes = np.linalg.eigh(centred.T @ steady @ centred)
    modes = centred @ modes
    walk = np.einsum("ij,ij->j", modes, -apart / 2 @ modes)
    return modes, np.array([np.ones_like(walk), walk, variances.clip(0)])


def _likeliest(power: Array, shapes: Array) -> Array:
    """Return the sizes of the parts that explain a spectrum best, by Whittle's likelihood."""
    sizes = (power / shapes.sum(0)).mean() * np.ones(len(shapes)) + _TINY
    for _ in range(_ITERATIONS):
        model = sizes @ shapes + _TINY
        sizes *= (shapes @ (power / model**2)) / (shapes @ (1 / model))
    return sizes + _TINY


def distortions(flows: Flows, places: Array, rings: Array, anchors: Anchors | None = None) -> Array:
    """Return the modes of each section. places: along the stack. rings: of like modes."""
    modes, shapes = _curves(places)
    summed = _summed(flows, len(places))
    found, rings = np.zeros_like(summed), np.broadcast_to(rings, flows.modes.shape[1:]).ravel()
    for ring in np.unique(rings):
        spectrum = modes.T @ summed[:, rings == ring]
        sizes = _likeliest((spectrum**2).mean(1), shapes)
        anatomy = sizes[1:] @ shapes[1:]
        if anchors is None:
            found[:, rings == ring] = modes * (sizes[0] / (sizes[0] + anatomy)) @ spectrum
        else:
            own = anchors.modes.reshape(len(places), -1)[:, rings == ring]
            found[:, rings == ring] = _anchored(spectrum, anatomy, modes, own, anchors.precision)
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
