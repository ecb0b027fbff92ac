"""Finds the sections that must guide no other: the misplaced, the foreign and the torn."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from claire_py.fields.smoothing import box_share
from claire_py.geometry import Array
from claire_py.pose.verdict import FAILED, UNCERTAIN
from claire_py.runtime.dealing import in_waves
from claire_py.runtime.run import Run
from claire_py.workflows.stack.links import Copies, LinkTable, neighbours

UNRELATED = 0.2
"""A correlation that any two sections reach."""

_NEAR = 3  # Sections on each side, whose likeness is the usual one there.
_SUSPECT, _UNLIKE, _CLEARLY, _AT_HOME = 0.88, 0.7, 1.12, 0.85  # Ratios of correlations.
_PROBES, _NEAREST_PROBE = 10, 6  # Sections.
_TISSUE, _GONE = 0.15, 0.15  # Of the range; and of what the neighbours show there.
_SLACK = 0.02  # Of the tissue's width, by which bends may have moved an outline.
_TORN, _TORN_AT_AN_END = 0.025, 0.25  # Of the area. An end section is often the smaller.
_TIMES_THE_USUAL = 4.0


class Fault(NamedTuple):
    """shown: the volume has the section all the same. bent: it is deformed towards the others."""

    verdict: str
    reason: str
    shown: bool = True
    bent: bool = False


BLANK = Fault(FAILED, "it is blank", shown=False)
_FOREIGN = Fault(FAILED, "it is no more like its neighbours than any section is")
_ODD = Fault(UNCERTAIN, "it is far less like its neighbours than is usual", bent=True)


def _around(numbers: Sequence[int], at: int, reach: int) -> list[int]:
    return [*numbers[max(0, at - reach) : at], *numbers[at + 1 : at + 1 + reach]]


def _elsewhere(table: LinkTable, numbers: list[int], at: int) -> dict[int, float]:
    """Return its likeness to distant sections, more and more of them about the most alike."""
    far = [i for i in range(len(numbers)) if abs(i - at) >= _NEAREST_PROBE]
    step, found = max(1, len(far) // _PROBES), dict[int, float]()
    probes = far[step // 2 :: step]
    while probes:
        table.find((numbers[i], numbers[at]) for i in probes)
        found |= {i: table.likeness(numbers[i], numbers[at]) for i in probes}
        best, step = max(found, key=found.__getitem__), -(-step // 2) * (step > 1)
        probes = [i for i in (best - step, best + step) if step and i in far]
    return {numbers[i]: likeness for i, likeness in found.items()}


def strangers(table: LinkTable, numbers: list[int], stems: Sequence[str]) -> dict[int, Fault]:
    """Another stain is unlike its neighbours too, but more unlike all distant sections."""
    table.find(neighbours(numbers), news=True)
    best = {
        i: max(table.likeness(i, j) for j in _around(numbers, at, 2))
        for at, i in enumerate(numbers)
    }
    usual = {
        i: float(np.median([best[j] for j in _around(numbers, at, _NEAR)]))
        for at, i in enumerate(numbers)
    }
    faults = {}
    for at, i in enumerate(numbers):
        if best[i] >= _SUSPECT * usual[i]:
            continue
        far = _elsewhere(table, numbers, at)
        home = max(far, key=far.__getitem__, default=None)
        if home is not None and far[home] > max(_CLEARLY * best[i], _AT_HOME * usual[home]):
            faults[i] = Fault(FAILED, f"it is misplaced, and belongs near {stems[home]}", False)
        elif best[i] < max(UNRELATED, float(np.median(list(far.values()) or 0))):
            faults[i] = _FOREIGN
        elif best[i] < _UNLIKE * usual[i] and (not far or best[i] < _CLEARLY * max(far.values())):
            faults[i] = _ODD
    return faults


def _missing(copies: Copies, poses: dict[int, Array], own: int, others: list[int]) -> float:
    """Return how much of the tissue that both others have is gone from a section."""
    count = max(1, copies.depth - 3)
    grid = copies.octaves(own, count)[-1].grid

    def tissue(number: int) -> tuple[Array, Array]:
        matrix = poses[number] @ np.linalg.inv(poses[own])
        values, known = copies.octaves(number, count)[-1].through(grid, matrix).on_host()
        return np.abs(values) * known, known

    expected, (found, known) = np.min([tissue(one)[0] for one in others], 0), tissue(own)
    slack = max(1, 2 * _SLACK * copies.silhouette(own).radius / grid.finest_spacing)
    sure = (box_share(expected > _TISSUE, slack) > 0.99) & (known > 0.5)
    # Stains differ in strength, so each counts as its own tissue usually is.
    strength = np.percentile(found[sure] / expected[sure], 75) if sure.any() else 1
    gone = sure & (found < _GONE * strength * expected)
    return float(gone.sum() / max(1, (expected > _TISSUE).sum()))


def torn(table: LinkTable, poses: dict[int, Array], run: Run) -> dict[int, Fault]:
    """poses: from the canvas to each section that is sound so far."""
    numbers = list(poses)
    if len(numbers) < 3:
        return {}

    def missing(at: int) -> float:
        def most_alike(others: list[int]) -> list[int]:
            return sorted(others, key=lambda other: -table.likeness(numbers[at], other))[:1]

        sides = most_alike(numbers[max(0, at - 2) : at]) + most_alike(numbers[at + 1 : at + 3])
        if len(sides) < 2:
            return _missing(table.copies, poses, numbers[at], _around(numbers, at, 2))
        # A sound section is more like its neighbours than they are like each other.
        direct = np.mean([table.likeness(numbers[at], one) for one in sides])
        suspect = direct < table.likeness(numbers[at - 1], numbers[at + 1])
        return _missing(table.copies, poses, numbers[at], sides) if suspect else 0.0

    shares = np.array(list(in_waves(run.world, missing, range(len(numbers)), int)))
    faults = {}
    for at, share in enumerate(shares):
        least = _TORN if 0 < at < len(numbers) - 1 else _TORN_AT_AN_END
        usual = np.percentile(_around(shares.tolist(), at, 2 * _NEAR), 60)
        if share > max(least, _TIMES_THE_USUAL * usual):
            reason = f"it is torn, and lacks {share:.0%} of its neighbours' tissue"
            faults[numbers[at]] = Fault(UNCERTAIN, reason, bent=True)
    return faults
