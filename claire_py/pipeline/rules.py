"""The rules that choose among fits, metrics and starts. Each sees only numbers.

A polarity is 1 where edges are bright on the same side in both images, and −1 on opposite sides.
A gain is how much better than the linear map a deformation predicts the matched blocks.
Evidence is how far what a trial did not see bears it out: not at all at 0, and wholly near 1.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from claire_py.pose.evidence import SIGNIFICANT

LINEAR_FIT = "linear fit"

_LEAST_SUPPORT_KEPT = 0.75  # A fit to all voxels loses no more of the blocks' own by chance.
_MOST_LOST_BY_CHANCE = 5.0  # Times the root of the support, which is a sum over blocks.
_MOST_BLIND_STRETCH = 2.0  # With more, a fit has crushed the image to escape a mismatch.
_SAME_CONTRAST = 0.85  # A polarity. Some blocks always match by chance, and on either side.
_SAME_CONTRAST_BY_EDGES = 0.6, 0.9  # So do edges, and the more the worse they are aligned.
_MIXED_CONTRAST = 0.5  # Below this polarity, correlation is not worth a trial.
_SHARED_EDGES = 0.5  # Two stains of a tissue share fewer.
_BORNE_OUT = 0.2  # Two people's abdomens reach so much, and unrelated textures 0.03.
_STRIPES = 0.08, 0.14  # Shares of the detail. Anatomy gives less, and a light sheet 0.2.
_NO_EVIDENCE = 0.012  # With so little, the map is hardly more than linear.
_EVIDENCE_IN_A_GAIN = 2.0  # Blocks are so noisy that a right map of two stains gains only 0.1.
_LEAST_GAIN, _TIE = 0.02, 0.85  # The blocks' own noise gives so much, and such shares of a gain.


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


def candidate_metrics(guess: str, polarity: float) -> list[str]:
    """Return those that are worth a trial, in the order of preference."""
    correlates = guess == "lncc" or polarity > _MIXED_CONTRAST
    return ["lncc"] * correlates + (["mi", "ngf"] if guess == "mi" else ["ngf", "mi"])


def unless_striped(detail: float, stripes: float) -> float:
    """A map that follows stripes makes edges meet too, so these vouch only for a smooth one."""
    smooth = min(detail, _BORNE_OUT / 2)
    return float(np.interp(stripes, _STRIPES, (detail, smooth)))


def evidence_of_free(detail: float, shortfall: float, gain: float) -> float:
    """detail: `DetailGain.share`. shortfall: of the blocks' gain.

    Blocks are too large to confirm a free map. They can refute it, but not a smoother one; and
    where noise hides all detail, their gain still speaks for a smooth one.
    """
    by_detail = min(detail, max(_BORNE_OUT / 2, detail * (1 - shortfall)))
    return max(by_detail, _BORNE_OUT * min(gain, 1 / 2))


def evidence_of_smooth(gain: float, free: float | None = None) -> float:
    """free: the evidence of the free trial that gave this one its length.

    The gain can only lower that, and the less the nearer it came to being borne out.
    """
    own = _EVIDENCE_IN_A_GAIN * gain
    return own if free is None else min(free, max(own, 2 * free - _BORNE_OUT))


def trust_in_signs(evidence: float) -> float:
    """Return how far to heed signs of a missing counterpart. Unlike images have them everywhere."""
    return min(1.0, max(0.0, evidence) / _BORNE_OUT) ** 2


def smoothing_length(evidence: float) -> float:
    """Return the length, over the longest side, below which a map is to resist bending.

    The less evidence there is in each place, the more places must share it.
    """
    doubt = math.sqrt(max(0.0, 1 - evidence / _BORNE_OUT))
    return min(1.0, doubt * _NO_EVIDENCE / max(evidence, _NO_EVIDENCE))


def best_metric(gains: Sequence[float]) -> int:
    """The earlier wins a tie, and the first if none gains, so that noise does not choose."""
    if max(gains) < _LEAST_GAIN:
        return 0
    return next(i for i, gain in enumerate(gains) if gain >= _TIE * max(gains))
