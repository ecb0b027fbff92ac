"""Tries every turn, shift and side of one section on another, by the Fourier transform."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from claire_py.fields.sampler import Sampler
from claire_py.fields.smoothing import gaussian
from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.groupwise.octaves import Octave
from claire_py.kernels.backend import to_host

FLAT = np.eye(4)[[2, 1, 0, 3]]
"""The affine of a section's copy: its pixels are the unit, and its plane is z = 0."""

MIRROR = np.diag([-1.0, 1, 1, 1])
_SIDE, _FILLED = 80, 0.3  # Cells of the square, and the share of it that a tissue's radius takes.
_ANGLES = np.radians(np.arange(0, 360, 5))
_TISSUE = 0.1  # Of the range, away from the background.
_WEIGHTS = np.array([1, 0.5], np.float32).reshape(2, 1, 1)  # Of the edges, and of the tissue.
_KEPT, _WORTH_TRYING = 3, 0.7  # Turns of each side; their share of the best score.


def turn(angle: float, shift: Sequence[float] | Array = (0, 0)) -> Array:
    cos, sin = np.cos(angle), np.sin(angle)
    return homogeneous([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]], (shift[0], shift[1], 0))


def angle_of(matrix: Array) -> float:
    """Return the turn that follows any `MIRROR`."""
    return float(np.arctan2(-matrix[0, 1], matrix[1, 1]))


def is_mirrored(matrix: Array) -> bool:
    return bool(np.linalg.det(matrix) < 0)


def _tissue(values: Array) -> Array:
    return (np.abs(values) / _TISSUE - 0.5).clip(0, 1)


class Silhouette:
    """Where a section differs from 0. centre, radius: of a disc with the same moments."""

    def __init__(self, octaves: Sequence[Octave]) -> None:
        self._octaves = octaves
        rough = octaves[max(0, len(octaves) - 3)]
        weights = _tissue(to_host(rough.values)).ravel() + 1e-9
        points = move_points(rough.grid.affine, np.indices(rough.grid.shape).reshape(3, -1).T)
        self.centre = np.average(points, 0, weights)
        self.radius = np.sqrt(2 * np.average(((points - self.centre) ** 2).sum(1), 0, weights))

    def features(self, cell: float, matrices: Sequence[Array]) -> Array:
        """Return the spectra of its edges' directions and of its tissue, under each matrix."""
        fine = [one for one in self._octaves if one.grid.finest_spacing <= max(1, 1.2 * cell)][-1]
        values = to_host(fine.values)
        _, down, across = np.gradient(values.repeat(2, 0))
        slope = across[:1] + 1j * down[:1]
        edges = slope**2 / (np.abs(slope) ** 2 + 2 * np.mean(np.abs(slope) ** 2) + 1e-12)
        channels = np.array([edges.real, edges.imag, _tissue(values)], np.float32)
        channels = gaussian(channels, cell / fine.grid.finest_spacing)
        channels[2] -= gaussian(channels[2], 4 * cell / fine.grid.finest_spacing)
        sampler, corner = Sampler(fine.grid, channels), -cell * _SIDE / 2
        square = FLAT @ homogeneous(cell * np.eye(3), (0, corner, corner))
        found = np.empty((len(matrices), 2, _SIDE, _SIDE), np.complex64)
        for out, matrix in zip(found, matrices, strict=True):
            placed = Grid((1, _SIDE, _SIDE), homogeneous(shift=self.centre) @ matrix @ square)
            (real, imaginary, tissue), inside = sampler.on(placed)
            turned = (real + 1j * imaginary) * np.exp(-2j * angle_of(matrix))
            out[:] = np.r_[turned.conj() if is_mirrored(matrix) else turned, tissue] * inside
        found /= np.linalg.norm(found, axis=(2, 3), keepdims=True).max(0) + 1e-12
        return fft.fft2(found, overwrite_x=True)


def likely_poses(here: Silhouette, there: Silhouette) -> list[Array]:
    """Return matrices from one copy to the other. The first does not turn or mirror."""
    cell = max(0.75, max(here.radius, there.radius) / (_FILLED * _SIDE))
    own = here.features(cell, [np.eye(4), MIRROR]).conj() * _WEIGHTS
    turned = there.features(cell, list(map(turn, _ANGLES)))
    scores = np.array([fft.ifft2((side * turned).sum(1)).real for side in own])
    best = scores.max((2, 3))

    def pose(side: int, angle: int) -> Array:
        place = np.array(np.unravel_index(scores[side, angle].argmax(), (_SIDE, _SIDE)))
        shift = cell * ((place[::-1] + _SIDE // 2) % _SIDE - _SIDE // 2)
        centred = turn(0, shift) @ (MIRROR if side else np.eye(4)) @ turn(0, -here.centre)
        return turn(_ANGLES[angle], there.centre) @ centred

    chosen = [(0, 0)]
    for side, row in enumerate(best):
        peaks = np.flatnonzero((row >= np.roll(row, 1)) & (row > np.roll(row, -1)))
        peaks = peaks[np.argsort(-row[peaks])][:_KEPT]
        chosen += [(side, int(i)) for i in peaks if row[i] > _WORTH_TRYING * best.max()]
    return [pose(*one) for one in dict.fromkeys(chosen)]
