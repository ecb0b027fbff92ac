"""Lets a profiler, such as PETSc's, see where a solve spends its time."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

TRANSPORT, FFT, INTERPOLATION = NAMES = "ClaireTransport", "ClaireFFT", "ClaireInterp"
"""PETSc prints 16 letters of a name."""


class _Timers(threading.local):
    by_name: Mapping[str, AbstractContextManager[object]] | None = None


_timers = _Timers()


@contextlib.contextmanager
def timed_by(timers: Mapping[str, AbstractContextManager[object]] | None) -> Iterator[None]:
    """On this thread, enter the timer of each event's name for as long as the event lasts."""
    before, _timers.by_name = _timers.by_name, timers
    try:
        yield
    finally:
        _timers.by_name = before


def are_timed() -> bool:
    return _timers.by_name is not None


def event(name: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def timed(*args: P.args, **kwargs: P.kwargs) -> T:
            if _timers.by_name is None:
                return function(*args, **kwargs)
            with _timers.by_name[name]:
                return function(*args, **kwargs)

        return timed

    return decorate
