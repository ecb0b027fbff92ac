"""The rules that choose among fits, metrics and starts. Each sees only numbers.

A polarity is 1 where edges are bright on the same side in both images, and −1 on opposite sides.
A residual is how far a map leaves the matched blocks from their places, over how far the linear
map does. A difference is how unlike their places the blocks are: 0 for a copy, 0.7 by chance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from claire_py.pipeline.schedules import ModelChoice
from claire_py.pose.evidence import SIGNIFICANT
from claire_py.solver.acceptance import CLEAR_GAIN

LINEAR_FIT = "linear fit"

FLEXIBLE = ModelChoice("lncc", "yielding")
STIFFEST = ModelChoice("ngf", "elastic", 30.0, cautious=True)
"""Little more than an affine map, for when nothing shows a deformation."""

_CAUTIOUS = (
    ModelChoice("ngf", "elastic", cautious=True),
    ModelChoice("mi", "elastic", cautious=True),
    ModelChoice("lncc", "elastic", cautious=True),
)

_LEAST_SUPPORT_KEPT = 0.75  # A fit to all voxels loses no more of the blocks' own by chance.
_MOST_LOST_BY_CHANCE = 5.0  # Times the root of the support, which is a sum over blocks.
_MOST_BLIND_STRETCH = 2.0  # With more, a fit has crushed the image to escape a mismatch.
_SAME_CONTRAST = 0.85  # A polarity. Some blocks always match by chance, and on either side.
_SAME_CONTRAST_BY_EDGES = 0.6, 0.9  # So do edges, and the more the worse they are aligned.
_MIXED_CONTRAST = 0.5  # Below this polarity, even a smooth correlation is not worth a trial.
_SHARED_EDGES = 0.5  # Two stains of a tissue share fewer.
_NO_GAIN, _CLEAR_LOSS = 0.99, 1.1  # Residuals. The blocks' own noise reaches so far from 1.
_COPIES = 0.25  # A difference. Such images have nothing left for a deformation to invent.
# Freedom makes any images look somewhat alike. So the difference must fall by so much, and end so
# far below the polarity: the more edges differ in their sides, the more is asked.
_LEAST_GAIN, _DOUBT = 0.1, 0.25


def fit_by_support(before: float, after: float) -> bool | None:
    """Tell whether a linear fit stands, from its start's support and its own. None: unknown."""
    return None if max(before, after) < SIGNIFICANT else after > _LEAST_SUPPORT_KEPT * before


def fit_in_doubt(before: float, after: float) -> bool:
    """Tell whether a fit that stands has lost so much support that another should be tried."""
    return before - after > _MOST_LOST_BY_CHANCE * math.sqrt(max(before, SIGNIFICANT))


def fit_without_support(stretches: Sequence[float], strays: bool) -> bool:
    """stretches: of the fit over its start. strays: it is another pose, and nothing shows why."""
    least, most = min(stretches), max(stretches)
    return max(most, 1 / least, most / least) <= _MOST_BLIND_STRETCH and not strays


class Contrast(NamedTuple):
    """How two aligned images compare. edges: 0 if theirs cross at random, 1 if they are parallel.

    edge_polarity: of those edges. block_polarity: of the blocks, if their support is significant.
    misled: mutual information has led a linear fit astray, as uneven light makes it do.
    """

    edges: float
    edge_polarity: float
    block_polarity: float | None = None
    misled: bool = False


def same_contrast(found: Contrast) -> bool:
    """Blocks show the polarity even where deformation keeps edges from meeting."""
    if found.block_polarity is not None:
        return found.block_polarity > _SAME_CONTRAST
    return bool(found.edge_polarity > np.interp(found.edges, (0, 1), _SAME_CONTRAST_BY_EDGES))


def guess_metric(found: Contrast) -> str:
    if same_contrast(found):
        return "lncc"
    return "ngf" if found.misled or found.edges > _SHARED_EDGES else "mi"


def flexible_by_residual(residual: float) -> bool | None:
    """Tell whether a flexible trial has found differences of shape, and not of contrast.

    None: the blocks cannot tell, as when their places were out of reach.
    """
    return False if residual > _CLEAR_LOSS else True if residual < CLEAR_GAIN else None


def flexible_by_likeness(before: float, after: float, polarity: float) -> bool:
    """The same, from the differences of blocks that are matched before the trial and after it."""
    return after < _COPIES or after < min(before - _LEAST_GAIN, polarity - _DOUBT)


def cautious_candidates(polarity: float) -> list[ModelChoice]:
    return [one for one in _CAUTIOUS if one.metric != "lncc" or polarity > _MIXED_CONTRAST]


def best_cautious(choices: Sequence[ModelChoice], residuals: Sequence[float]) -> ModelChoice:
    return choices[residuals.index(min(residuals))] if min(residuals) < _NO_GAIN else STIFFEST
