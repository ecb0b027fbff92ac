"""The prior: a variance for each mode of the velocity, as the images themselves show it.

A film that stands still gets none, and so its noise moves nothing.
"""

import numpy as np

from claire_py.geometry import Array
from claire_py.groupwise.lattice import ControlLattice

LEAST = 1e-9
"""A variance that allows nothing, and can still be divided by."""

_BROAD = 0.03  # Of the longest side, as the root mean square of a velocity.
_RINGS_IN_AN_OCTAVE = 2
_SIGNIFICANT, _MISJUDGED = 3.0, 0.3  # Standard deviations; and the noise's own error.
_RING_COUNTS_AS = 4.0  # Images, in the variance of one of its modes.
_ONE_OF_MANY = 4.0  # Times the evidence, for a mode whose ring shows nothing.
_SCALES = np.r_[0, 4.0 ** np.arange(-6, 2)].astype(np.float32)
_ODDS_OF_AN_EXCESS = 8.0  # As a logarithm, against.


def broad(lattice: ControlLattice) -> Array:
    """Return the variances to start from, which are those of a plate that bends."""
    shape = (1 + (2 * lattice.waves) ** 2) ** -(1.5 + len(lattice.axes) / 2)
    size = _BROAD * lattice.region.longest_side / lattice.unit
    variances = shape * (size**2 * shape.size / shape.sum())
    return np.broadcast_to(variances.astype(np.float32), lattice.shape)


def detailed(lattice: ControlLattice) -> Array:
    """Return those for the flow between two sections, in which a duct may go its own way."""
    return broad(lattice) * (0.7 + 0.02 * (1 + (2 * lattice.waves) ** 2)).astype(np.float32)


def rings_of(lattice: ControlLattice) -> Array:
    """Number the modes, alike for those of about one wavelength, from 0 for the shifts."""
    rings = np.rint(_RINGS_IN_AN_OCTAVE * np.log2(1 + 4 * lattice.waves))
    return np.unique(rings, return_inverse=True)[1].reshape(rings.shape)


def _excess(power: Array, noise: Array, count: Array | float) -> Array:
    return power - noise * (1 + _MISJUDGED + _SIGNIFICANT * np.sqrt(2 / count))


def _independent(misses: Array) -> float:
    """Return how many of the images have noise of their own. Contrast that washes in is shared."""
    rows = misses.reshape(len(misses), -1)
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30)
    return len(rows) ** 2 / max(float(((rows @ rows.T) ** 2).sum()), len(rows))


def learnt(modes: Array, seen: Array, noise: Array, lattice: ControlLattice) -> Array:
    """modes: each image's. seen: as its pull alone has them. noise: the variances of those."""
    rings, weights = rings_of(lattice).ravel(), 1 / np.maximum(noise, np.median(noise, 0)) ** 2
    weights, count = weights / weights.sum(0), _independent(seen - modes)
    powers, floors = (weights * (seen - seen.mean(0)) ** 2).sum(0), (weights * noise).sum(0)
    sizes, found = np.bincount(rings), []
    for power, floor in zip(powers.reshape(len(powers), -1), floors.ravel(), strict=True):
        pooled = np.bincount(rings, power) / sizes
        shared = np.where(_excess(pooled, floor, count * sizes) > 0, pooled - floor, 0)[rings]
        trust = count / (count + _RING_COUNTS_AS) * np.sqrt(shared / (shared + floor))
        mixed = shared + trust * ((power - floor).clip(0) - shared)
        found.append(np.maximum(mixed, _excess(power, floor, count / _ONE_OF_MANY)))
    return np.reshape(found, lattice.shape).astype(np.float32) + np.float32(LEAST)


def for_one(variances: Array, spare: Array, seen: Array, noise: Array) -> Array:
    """Add as much of `spare` as one image's own modes prove that it needs, as in a sudden jolt."""
    totals = (variances + noise) + _SCALES.reshape(-1, 1, 1, 1, 1) * spare
    costs = (np.log(totals) + seen**2 / ((1 + _MISJUDGED) * totals)).sum((1, 2, 3, 4), dtype=float)
    costs[1:] += 2 * _ODDS_OF_AN_EXCESS
    return variances + _SCALES[costs.argmin()] * spare
