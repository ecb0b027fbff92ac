"""What this run has found out about its files. The next run asks again, since they may change."""

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

T = TypeVar("T")

_known: dict[Hashable, object] = {}


def once(key: Hashable, find: Callable[[], T]) -> T:
    if key not in _known:
        _known[key] = find()
    return cast(T, _known[key])


def forget() -> None:
    _known.clear()
