"""Tells whether images hold all the detail that their voxels could."""

import numpy as np

from claire_py.fields.volume import Volume

OVERSAMPLING = 1.4
"""The coarser grid's voxel, which nearly triples the speed in 3D."""

_MOST_LOST = 0.07  # Of the energy of the gradient along an axis.
_LEAST_SIDE, _LINES = 128, 24  # A shorter grid is quick anyway; lines sampled along each axis.


def _lost(image: Volume, axis: int) -> float:
    """Return the share that lies in waves too short for the coarser grid."""
    picks = [
        np.arange(n) if a == axis else np.arange(n // _LINES // 2, n, max(1, n // _LINES))
        for a, n in enumerate(image.grid.shape)
    ]
    lines = np.moveaxis(image.picked(picks).local, axis - 3, -1)
    slopes = np.diff(lines) * np.hanning(lines.shape[-1] - 1)
    energy = (np.abs(np.fft.rfft(slopes)) ** 2).reshape(-1, slopes.shape[-1] // 2 + 1).sum(0)
    return float(energy[round(len(energy) / OVERSAMPLING) :].sum() / (energy.sum() or 1))


def oversampled(*images: Volume) -> bool:
    """Tell whether a coarser grid loses next to nothing of them, and is still a large one."""
    return all(
        image.grid.shape[axis] >= OVERSAMPLING * _LEAST_SIDE
        and image.world.broadcast(_lost(image, axis) < _MOST_LOST)
        for image in images
        for axis in image.grid.axes
    )
