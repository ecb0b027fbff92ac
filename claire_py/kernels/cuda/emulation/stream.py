"""The emulated GPU's one stream: it does work at once or captures it, and counts what it costs."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class Counts:
    """launches: kernels, copies and graphs. waits: of the host for the GPU.

    fetched: the bytes of each copy to the host. allocated: the bytes that arrays hold now.
    """

    launches: int = 0
    waits: int = 0
    fetched: list[int] = field(default_factory=list)
    allocated: int = 0


class Capture(threading.local):
    steps: list[Callable[[], object]] | None = None


COUNTS, CAPTURE = Counts(), Capture()


def enqueue(work: Callable[[], object], launches: int = 1) -> None:
    if CAPTURE.steps is not None:
        CAPTURE.steps.append(work)
    else:
        COUNTS.launches += launches
        work()


def spend(launches: int = 1, waits: int = 0) -> None:
    """Count work that is done outside of our own kernels, and that no graph may hold."""
    if CAPTURE.steps is not None:
        raise RuntimeError("only kernels and transforms may be captured in a graph")
    COUNTS.launches += launches
    COUNTS.waits += waits
