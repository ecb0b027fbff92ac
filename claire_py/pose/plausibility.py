"""Whether a deformation has earned its strain. Each rule sees only numbers.

A gain is as in `BlockMatcher.gain`: blocks that were matched before the deformation are its
held-out evidence. A strain is as in `Comparison.strain`.
"""

from typing import NamedTuple, TypedDict

_GAIN_FOR_A_STRAIN = 0.5  # Right maps of brains gain half as much again, or more.
_MOST_NEEDED = 0.125  # Large deformations take blocks beyond the reach of their search.
_OF_TWO_CONTRASTS = 2 / 3  # Their blocks are noisier, so a right map gains less.
_GAIN_OF_A_TRIAL = 0.35  # For a strain. It is short, and so gains less.
_SLIGHT_STRAIN = 0.04  # With less, a map stays too near its linear part for blocks to tell.
_SLIGHT_MISMATCH = 0.07  # Half of a spoiled map's. Copies leave the blocks nothing to gain.
_MOST_ROUGH = 0.048  # Half as much again as two people's abdomens reach.
MOST_UNMATCHED = 0.015  # Twice what a brain's shift into a resection gives.
_MOST_STRIPED = 0.08  # Twice what a spinal cord gives that only one image shows well.


class Strains(NamedTuple):
    """Means of a deformation's strain, over what the images show.

    mismatched: of the strain times the local mismatch.
    unmatched: of its excess, in parts that lack a counterpart, over that of the others.
    worst: the point of the fixed space whose strain is borne out least.
    rough: as `mismatched`, of `Comparison.roughness`.
    striped: the usual strain, times the share of one image's detail that is stripes.
    """

    usual: float
    mismatched: float
    unmatched: float
    worst: list[float]
    one_contrast: bool = True
    rough: float = 0.0
    striped: float = 0.0

    @property
    def gain_needed(self) -> float:
        slight = self.usual <= _SLIGHT_STRAIN or self.mismatched <= _SLIGHT_MISMATCH * self.usual
        share = 0.0 if slight else 1.0 if self.one_contrast else _OF_TWO_CONTRASTS
        return share * min(_MOST_NEEDED, _GAIN_FOR_A_STRAIN * self.usual)


class DeformationEvidence(TypedDict):
    gain: float
    gain_needed: float
    strain: float
    mismatched_strain: float
    unmatched_strain: float
    rough_strain: float
    striped_strain: float
    worst_place: list[float]


def shortfall(gain: float, strain: float) -> float:
    """Return how much of its gain a trial lacks, from 0 to 1. A slight strain is mostly excused."""
    needed = _GAIN_OF_A_TRIAL * strain / (1 + strain)
    lacking = min(1.0, max(0.0, 1 - gain / (needed or 1)))
    return lacking * min(1.0, (strain / (2 * _SLIGHT_STRAIN)) ** 2)


def doubt_of(gain: float, strains: Strains) -> str:
    """Return why the deformation is not to be believed, and where; or nothing."""
    place = "(" + ", ".join(f"{round(x, 3) + 0.0:.4g}" for x in strains.worst) + ") mm, in RAS"
    if strains.unmatched > MOST_UNMATCHED:
        return f"the map distorts a part that one image lacks, near {place}; mask that part"
    if strains.gain_needed and gain < strains.gain_needed:
        reason = "the deformation goes far, but predicts matched blocks hardly better than none"
    elif strains.striped > _MOST_STRIPED:
        reason = "the map follows stripes that only one image has"
    elif strains.rough > _MOST_ROUGH:
        reason = "the map changes shapes and volumes more than the images bear out"
    else:
        return ""
    return f"{reason}, most of all near {place}; try a larger --beta"


def summary_of(gain: float, strains: Strains) -> DeformationEvidence:
    return {
        "gain": gain,
        "gain_needed": strains.gain_needed,
        "strain": strains.usual,
        "mismatched_strain": strains.mismatched,
        "unmatched_strain": strains.unmatched,
        "rough_strain": strains.rough,
        "striped_strain": strains.striped,
        "worst_place": strains.worst,
    }
