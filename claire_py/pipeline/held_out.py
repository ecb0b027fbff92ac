"""Tests a trial on the finest detail of the copies, which it did not see."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid
from claire_py.images.comparison import Comparison, DetailGain
from claire_py.images.counterparts import NO_WEIGHT, left_over, squeezed_away
from claire_py.kernels.backend import to_host
from claire_py.maps.mapping import regrid
from claire_py.pipeline.pair import Pair
from claire_py.pipeline.trials import TrialResult
from claire_py.runtime.world import ALONE


class HeldOutFindings(NamedTuple):
    """detail: `DetailGain.share`, over both images. strain: the trial's usual one.

    unmatched: minus the log of a weight, which is low where either image has what the other lacks.
    It lies on a small grid of the fixed space, and is None if all has a counterpart.
    """

    detail: float
    strain: float
    unmatched: Volume | None


class _Side(NamedTuple):
    gain: DetailGain
    strain: float
    grid: Grid
    unmatched: Array


def held_out_findings(pair: Pair, trial: TrialResult) -> HeldOutFindings:
    """Each image is set beside the other on its own grid, where what it loses is still large."""
    copies, world = pair.copies, pair.matcher.world

    def side(inverse: bool) -> _Side:
        here, there = copies[:: -1 if inverse else 1]
        mapping = trial.mapping.on(here.image.backend)
        matrix = np.linalg.inv(trial.matrix) if inverse else trial.matrix
        before, after = (
            Comparison(here, there, one.warp(here.grid, inverse), matrix)
            for one in (replace(mapping, deformations=()), mapping)
        )
        unmatched = to_host(squeezed_away(after, -after.log_volume) + left_over(after))
        return _Side(
            DetailGain.of(before, after), after.usual(after.strain), after.halved, unmatched
        )

    here, there = world.shared(side, (False, True))
    other = regrid(Volume(there.grid, ALONE, there.unmatched), here.grid, trial.matrix)
    unmatched = other.holding(np.minimum(here.unmatched + other.local, NO_WEIGHT))
    return HeldOutFindings(
        here.gain.joined(there.gain).share,
        (here.strain + there.strain) / 2,
        unmatched if world.broadcast(bool(unmatched.local.any())) else None,
    )
