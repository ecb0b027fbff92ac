"""Chains the links into a rigid pose for each section, face up, and past those at fault."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, homogeneous
from claire_py.groupwise.turns import MIRROR, angle_of, is_mirrored, turn
from claire_py.runtime.run import Run
from claire_py.workflows.stack.faults import BLANK, UNRELATED, Fault, strangers, torn
from claire_py.workflows.stack.links import Ends, LinkTable, neighbours

# As logarithms of odds: what a link says for each scatter of its lead, and the most that it can.
_SAID, _MOST_SAID = 1.7, 12.0
_CHANGE, _FACE_DOWN = 4.0, 0.15  # Likewise, against a change of side, and against each section.
# Of the logarithm of a mirror's share of the information: its bound, and what chance gives it.
_HOPELESS, _SCATTER, _SCATTER_OF_FEW = 0.7, 0.02, 2.0
_OTHER_TURN = np.radians(20)
_BREAK, _NEAR = 0.6, 5  # Of the usual likeness; the links on each side that say what is usual.


class StackPoses(NamedTuple):
    """matrices: from the canvas to each copy. breaks: sound sections that do not follow on.

    doubted: those whose turn is in doubt.
    """

    matrices: list[Array]
    faults: dict[int, Fault]
    breaks: list[Ends]
    doubted: list[int]

    @property
    def sound(self) -> list[int]:
        return [i for i in range(len(self.matrices)) if i not in self.faults]


def _lead_of_mirror(table: LinkTable, ends: Ends) -> float:
    plain, mirrored = table.sides(ends)
    if plain is None or mirrored is None:
        return -_HOPELESS
    lead = np.log((mirrored.information + 1e-6) / (plain.information + 1e-6))
    return float(np.clip(lead, -_HOPELESS, _HOPELESS))


def mirror_odds(leads: Array, information: Array, likeness: Array) -> Array:
    """Return each link's. Where the body is symmetric, leads are only chance and say nothing."""
    scatter = np.hypot(_SCATTER, _SCATTER_OF_FEW * (1 - likeness) / np.sqrt(information + 1e-6))
    near = (np.abs(leads[max(0, at - 2 * _NEAR) : at + 2 * _NEAR + 1]) for at in range(len(leads)))
    lopsided = (np.array(list(map(np.median, near))) / scatter - 1).clip(0, 1)
    return (_SAID * lopsided * leads / scatter).clip(-_MOST_SAID, _MOST_SAID)


def face_down(count: int, odds: dict[Ends, float]) -> list[bool]:
    """Return the likeliest sides, by Viterbi's method. odds: that two are on different ones."""
    paths: dict[tuple[bool, ...], tuple[float, tuple[bool, ...]]] = {(): (0.0, ())}
    for at in range(count):
        longer = []
        for (cost, path), side in itertools.product(paths.values(), (False, True)):
            cost += _FACE_DOWN * side + _CHANGE * (path[-1:] == (not side,))
            cost -= sum(odds[i, at] for i in range(max(0, at - 2), at) if path[i] != side)
            longer.append((cost, (*path, side)))
        paths = {path[-2:]: (cost, path) for cost, path in sorted(longer, reverse=True)}
    return list(min(paths.values())[1])


def _chained(
    table: LinkTable, numbers: list[int], unsure: Sequence[int] = ()
) -> tuple[dict[int, Array], list[int]]:
    """Return also the sections that their two predecessors would turn differently.

    unsure: such sections. One that fits in several turns may fit mirrored too, by chance.
    """
    table.find(pairs := neighbours(numbers))
    both = [(_lead_of_mirror(table, ends), *table.best(ends)[1:]) for ends in pairs]
    told = [not any(i <= one <= j for one in unsure) for i, j in pairs]
    odds = mirror_odds(*np.transpose(both)) * told
    places = neighbours(range(len(numbers)))
    down = dict(
        zip(numbers, face_down(len(numbers), dict(zip(places, odds, strict=True))), strict=True)
    )
    first = turn(0, table.copies.silhouette(numbers[0]).centre)
    poses = {numbers[0]: first @ MIRROR if down[numbers[0]] else first}
    doubted = []
    for at, j in enumerate(numbers[1:], 1):
        found = [
            (link.likeness, link.matrix @ poses[i])
            for i in numbers[max(0, at - 2) : at][::-1]
            if (link := table.sides((i, j))[down[i] != down[j]])
        ] or [(0.0, table.best((numbers[at - 1], j)).matrix @ poses[numbers[at - 1]])]
        apart = angle_of(np.linalg.solve(found[0][1], found[-1][1]))
        poses[j] = found[0][1]
        if abs(apart) > _OTHER_TURN:  # A small, round section may fit when it is turned round.
            poses[j] = max(found, key=lambda one: one[0])[1]
            doubted.append(j)
    return poses, doubted


def _upright(poses: dict[int, Array]) -> dict[int, Array]:
    """Turn the canvas as most sections are turned; if they lie anyhow, as the first is."""
    angles = np.array([angle_of(pose) for pose in poses.values() if not is_mirrored(pose)])
    alike = np.cos(angles[:, None] - angles) > np.cos(_OTHER_TURN)
    usual = alike[alike.sum(1).argmax()]
    angle = (
        np.angle(np.exp(1j * angles[usual]).sum()) if 3 * usual.sum() > len(angles) else angles[0]
    )
    return {number: pose @ turn(-angle) for number, pose in poses.items()}


def _breaks(table: LinkTable, sound: list[int]) -> list[Ends]:
    """Stains may alternate, so the links that pass over one section count too."""
    across = [
        max(
            table.likeness(i, j)
            for i, j in neighbours(sound[max(0, at - 1) : at + 3])
            if i <= one < j
        )
        for at, one in enumerate(sound[:-1])
    ]
    return [
        (sound[at], sound[at + 1])
        for at, likeness in enumerate(across)
        if likeness
        < max(UNRELATED, _BREAK * np.median(across[max(0, at - _NEAR) : at + _NEAR + 1]))
    ]


def _require_two(numbers: Sequence[int]) -> None:
    if len(numbers) < 2:
        raise InputError("fewer than two sections show tissue; check that they are the right files")


def pose_sections(table: LinkTable, stems: Sequence[str], run: Run) -> StackPoses:
    copies = list(table.copies.each.values())
    faults = {i: BLANK for i, one in enumerate(copies) if one.blank}

    def sound() -> list[int]:
        return [i for i in range(len(copies)) if i not in faults]

    _require_two(sound())
    faults |= strangers(table, sound(), stems)
    _require_two(sound())
    faults |= torn(table, _chained(table, sound())[0], run)
    _require_two(sound())
    unsure = _chained(table, sound())[1]
    poses, doubted = _chained(table, sound(), unsure)
    doubted = sorted({*unsure, *doubted})
    poses = _upright(poses)
    nearest = {i: min(poses, key=lambda other: abs(other - i)) for i in faults}
    table.find((other, i) for i, other in nearest.items() if not copies[i].blank)
    for i, other in nearest.items():
        if copies[i].blank:
            poses[i] = homogeneous(shift=poses[other][:3, 3])
            continue
        link = table.sides((other, i))[is_mirrored(poses[other])]  # A tear could sway its side.
        poses[i] = (link or table.best((other, i))).matrix @ poses[other]
    return StackPoses(
        [poses[i] for i in range(len(copies))], faults, _breaks(table, sound()), doubted
    )
