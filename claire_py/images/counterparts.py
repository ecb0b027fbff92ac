"""Finds what one image has and the other lacks, once a map has tried to match them.

Each sign is a field on a comparison's halved grid: 0 where it sees nothing, and minus the log of
the weight that a window deserves. Both take the images to have one contrast.
"""

import math

import numpy as np

from claire_py.fields.smoothing import gaussian
from claire_py.geometry import Array
from claire_py.images.comparison import Comparison, smoothed
from claire_py.kernels.arrays import limited, total

NO_WEIGHT = 5.0

_EXCUSED = 0.8  # Of the pair's usual mismatch, which is no sign of anything missing.
_UNBORNE = 0.1  # A loss of log volume, times the squared excess of mismatch.
_ANY_ORGAN = 1.5  # A beating heart reaches so much.
_GROSS, _GROSS_TIMES_USUAL = 0.1, 3  # Of the intensities' range; a bias field is usual.
_PASSES = 3
_RIM = 1.5  # Windows. The rim of what is missing pulls hardest.


def squeezed_away(compared: Comparison, loss: Array) -> Array:
    """A map hides such a part by squeezing it, and still fails to match it.

    Fluid may shrink as much, but its walls then match. loss: of log volume.
    """
    mismatch, grid = 1 - compared.correlation, compared.halved
    excess = limited(compared.nearby(mismatch, 2.0) - _EXCUSED * compared.usual(mismatch), 0)
    # Each square sinks what is slight or small, and each mean spreads the rest over its rim.
    found = smoothed((gaussian(limited(loss, 0), 0.7) * excess**2 / _UNBORNE) ** 2, grid, _RIM)
    return limited(smoothed(found**2, grid, 2.0) - _ANY_ORGAN, 0, NO_WEIGHT)


def left_over(compared: Comparison) -> Array:
    """What is too large to hide stays far brighter or darker than the other image is there."""
    gross = np.zeros_like(compared.shown)
    for _ in range(_PASSES):  # Each leaves what the last has found out of the usual figures.
        weights = compared.shown * (1 - gross)
        count, structure = total(weights) + 1e-9, compared.structure * (1 - gross)
        centred = [image - total(image * weights) / count for image in compared.means]
        first, second = (math.sqrt(total(x * x * weights) / count) + 1e-9 for x in centred)
        balance = math.sqrt(first / second)
        apart = np.abs(centred[0] / balance - centred[1] * balance)
        least = _GROSS + _GROSS_TIMES_USUAL * total(apart * structure) / (total(structure) + 1e-9)
        gross = limited((gaussian(apart * compared.shown, 1.0) - least) / _GROSS, 0, 1)
    return limited(smoothed(gross, compared.halved, 2.0) * (4 * NO_WEIGHT) - 1, 0, NO_WEIGHT)
