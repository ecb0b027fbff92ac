"""Tests a trial on the finest detail of the copies, which it did not see."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from claire_py.fields.smoothing import gaussian
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid
from claire_py.images.comparison import Comparison, DetailGain, smoothed
from claire_py.kernels.arrays import limited, total
from claire_py.kernels.backend import to_host
from claire_py.maps.mapping import regrid
from claire_py.pipeline.pair import Pair
from claire_py.pipeline.trials import TrialResult
from claire_py.runtime.world import ALONE

_USUAL = 0.8  # Of the pair's mean mismatch, which is no sign of anything missing.
_UNBORNE = 0.1  # The loss of log volume, times the squared excess of mismatch.
_SLIGHT, _ALL = 1.5, 5.0  # Of `unmatched`: what any organ may reach, and what leaves no weight.


class HeldOutFindings(NamedTuple):
    """detail: `DetailGain.share`, over both images.

    unmatched: minus the log of a weight, which is low where either image has what the other lacks.
    It lies on a small grid of the fixed space, and is None if all has a counterpart.
    """

    detail: float
    unmatched: Volume | None


class _Side(NamedTuple):
    gain: DetailGain
    grid: Grid
    unmatched: Array


def _unmatched(after: Comparison, matrix: Array) -> Array:
    """A map hides what has no counterpart by squeezing it away, and still fails to match it.

    Fluid may shrink as much, but its walls then match.
    """
    (rho, structure), grid = after.correlation, after.halved
    mismatch = (1 - rho) * structure
    usual = _USUAL * total(mismatch) / (total(structure) + 1e-9)
    excess = limited(gaussian(mismatch, 2.0) / (gaussian(structure, 2.0) + 0.1) - usual, 0)
    squeezed = gaussian(limited(-after.log_volume(matrix), 0), 0.7)
    # Each mean spreads it over the rim, which is what pulls; each square sinks what is slight.
    found = smoothed((squeezed * excess * excess / _UNBORNE) ** 2, grid, 1.5)
    return smoothed(found * found, grid, 2.0)


def held_out_findings(pair: Pair, trial: TrialResult) -> HeldOutFindings:
    """Each image is set beside the other on its own grid, where what it loses is still large."""
    copies = pair.copies

    def side(inverse: bool) -> _Side:
        here, there = copies[:: -1 if inverse else 1]
        mapping = trial.mapping.on(here.image.backend)
        before, after = (
            Comparison(here, there, one.warp(here.grid, inverse))
            for one in (replace(mapping, deformations=()), mapping)
        )
        unmatched = _unmatched(after, np.linalg.inv(trial.matrix) if inverse else trial.matrix)
        return _Side(DetailGain.of(before, after), after.halved, to_host(unmatched))

    here, there = pair.matcher.world.shared(side, (False, True))
    other = regrid(Volume(there.grid, ALONE, there.unmatched), here.grid, trial.matrix)
    unmatched = other.holding((here.unmatched + other.local - _SLIGHT).clip(0, _ALL))
    notable = pair.matcher.world.broadcast(bool(unmatched.local.any()))
    return HeldOutFindings(here.gain.joined(there.gain).share, unmatched if notable else None)
