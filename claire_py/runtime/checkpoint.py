"""Saves a run between Newton steps, so that it can go on, on any number of ranks."""

import json
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from claire_py.errors import ClaireError, InputError
from claire_py.io.staging import make_folder, staged
from claire_py.io.store import read_store, write_store
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import World
from claire_py.stored import Json

NAME = "checkpoint.h5"
_SHORTEST_INTERVAL = 10.0  # Seconds.
_WORK_PER_WRITE = 40
# What an identity of format 1 may lack, and the values that its run had.
_SINCE_VERSION_1 = {
    "mirror": False,
    "certify": False,
    "along": None,
    "initial field": None,
    "guide or weight": None,
}

stop_requested = threading.Event()
"""Set by a signal handler. All ranks agree on it after the next Newton step."""


def require_same(stored: Json, identity: Json, where: Path) -> None:
    migrated = {**_SINCE_VERSION_1, **stored}
    for name, value in json.loads(json.dumps(identity)).items():
        if migrated.get(name) != value:
            raise InputError(
                f"{where} is from a run with another {name}; "
                "repeat that run's command, or use --overwrite"
            )


class Snapshot(NamedTuple):
    """earlier: the records of the finished stages. solver: the state of the unfinished one."""

    earlier: Json
    solver: Json
    fields: dict[str, Volume]


class Checkpoints:
    """identity: the inputs and options that a resumed run must share."""

    def __init__(self, folder: Path, world: World, identity: Json) -> None:
        self.path, self._world, self._identity = folder / NAME, world, identity
        self._due = time.perf_counter() + _SHORTEST_INTERVAL

    def load(self) -> Snapshot | None:
        if not self._world.broadcast(self.path.exists()):
            return None
        description, fields = read_store(self.path, self._world, "checkpoint")
        parts = cast(dict[str, Json], description)
        require_same(parts["identity"], self._identity, self.path)
        return Snapshot(parts["earlier"], parts["solver"], fields)

    def offer(self, take: Callable[[], Snapshot]) -> None:
        """Write if asked to stop, or at intervals that keep writing a small part of the run."""
        began = time.perf_counter()
        stop, due = self._world.max(np.array([stop_requested.is_set(), began > self._due], int))
        if not stop and not due:
            return
        earlier, solver, fields = take()
        description = {"identity": self._identity, "earlier": earlier, "solver": solver}
        make_folder(self.path.parent, self._world)
        with staged(self._world) as staging:
            write_store(staging, self.path, "checkpoint", description, fields)
        now = time.perf_counter()
        self._due = now + max(_SHORTEST_INTERVAL, _WORK_PER_WRITE * (now - began))
        if stop:
            stop_requested.clear()
            raise ClaireError(
                f"stopped by a signal, with the work so far in {self.path}; go on with --resume"
            )
