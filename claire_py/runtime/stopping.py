"""Lets a signal ask a run to stop as soon as the work so far is kept."""

import threading

from claire_py.errors import StoppedError

stop_requested = threading.Event()
"""Looked at after a Newton step, a tile or a chunk, and between the registrations of a study."""


def stop_if_asked() -> None:
    """Call it within `World.together`, since the ranks do not all hear a signal at once."""
    if stop_requested.is_set():
        raise StoppedError("stopped by a signal; go on with --resume")
