"""What the blocks of all scales say of one map."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from claire_py.pose.matches import Matches

SIGNIFICANT = 40.0
"""More support than a search finds between unrelated images."""


class BlockCounts(TypedDict):
    blocks: int
    agreeing: int
    by_chance: float
    support: float


class ScaleSummary(BlockCounts):
    block_mm: float
    tolerance_mm: float


class EvidenceSummary(BlockCounts):
    scales: list[ScaleSummary]


@dataclass(frozen=True, eq=False)
class Evidence:
    """scales: from the coarsest to the finest."""

    scales: list[Matches]

    @property
    def support(self) -> float:
        """The log of the odds that the map is right, summed over the scales."""
        return sum(matches.weighed.support for matches in self.scales)

    @property
    def blocks(self) -> int:
        return sum(map(len, self.scales))

    @property
    def strongest(self) -> Matches:
        return max(self.scales, key=lambda matches: matches.weighed.support)

    @property
    def difference(self) -> float:
        """How unlike their places the finest blocks are: 0 for a copy, and about 0.7 by chance."""
        finest = self.scales[-1]
        return 1 - float(finest.likeness.mean()) / 2 if len(finest) else 1.0

    @property
    def polarity(self) -> float:
        """1 if the blocks that match are bright on the same side, and −1 if on opposite sides."""
        weights = np.concatenate([m.shade**2 * (m.weighed.odds > 1) for m in self.scales])
        signs = np.concatenate([np.sign(m.shade) for m in self.scales])
        return float(weights @ signs / (weights.sum() + 1e-30))

    def summary(self) -> EvidenceSummary:
        scales: list[ScaleSummary] = [
            {
                "block_mm": matches.size,
                "tolerance_mm": matches.tolerance,
                "blocks": len(matches),
                "agreeing": int(matches.agreeing.sum()),
                "by_chance": float(matches.lucky.sum()),
                "support": matches.weighed.support,
            }
            for matches in self.scales
        ]
        return {
            "blocks": self.blocks,
            "agreeing": sum(scale["agreeing"] for scale in scales),
            "by_chance": sum(scale["by_chance"] for scale in scales),
            "support": self.support,
            "scales": scales,
        }
