"""The order of the sections, and the planes that their names' numbers give them."""

import re
from collections.abc import Sequence

import numpy as np

_NUMBER = re.compile(r"(\d+)")
_LONGEST_NUMBER = 15  # Digits.
_MOST_PLANES = 4  # For each section. Numbers that leave more are labels, and count nothing.


def _parts(name: str) -> list[str | int]:
    """Words and numbers in turn, so that s2 comes before s10."""
    parts = _NUMBER.split(name.casefold())
    return [int(part[-_LONGEST_NUMBER:]) if i % 2 else part for i, part in enumerate(parts)]


def _counting(names: Sequence[list[str | int]]) -> int | None:
    """Return which part is the first in which the names differ, if that is a number in all."""
    for place, parts in enumerate(zip(*names, strict=False)):
        if len(set(parts)) > 1:
            return place if place % 2 else None
    return None


def in_order(names: Sequence[str]) -> tuple[list[int], list[int]]:
    """Return which name comes at each place, and its plane.

    Names that do not count, such as those of stains, stay as they were given.
    """
    split, evenly = list(map(_parts, names)), list(range(len(names)))
    if (column := _counting(split)) is None:
        as_a_shell_sorts = list(names) in (sorted(names), sorted(names, key=str.casefold))
        return sorted(evenly, key=split.__getitem__) if as_a_shell_sorts else evenly, evenly
    order = sorted(evenly, key=split.__getitem__)
    steps = np.diff([int(split[i][column]) for i in order])
    if not steps.all():  # It numbers the slides, and several sections lie on each.
        return order, evenly
    usual = np.sort(steps)[(len(steps) - 1) // 4]
    planes = np.r_[0, np.cumsum(np.rint(steps / usual).clip(1))].astype(int).tolist()
    return order, planes if planes[-1] < _MOST_PLANES * len(names) else evenly
