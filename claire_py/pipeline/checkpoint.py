"""Saves a run between Newton steps, so that it can go on, on any number of ranks."""

import json
import threading
import time
from pathlib import Path
from typing import Any

from claire_py.diffeo.continuation import Continuation
from claire_py.errors import ClaireError, InputError
from claire_py.io.staging import make_folder, staged
from claire_py.io.store import read_store, write_store
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import World

NAME = "checkpoint.h5"
_SHORTEST_INTERVAL = 10.0  # Seconds.
_WORK_PER_WRITE = 40

stop_requested = threading.Event()
"""Set by a signal handler. All ranks agree on it after the next Newton step."""


def require_same(stored: dict[str, Any], identity: dict[str, Any], where: Path) -> None:
    for name, value in json.loads(json.dumps(identity)).items():
        if stored.get(name, value) != value:
            raise InputError(
                f"{where} is from a run with another {name}; "
                "repeat that run's command, or use --overwrite"
            )


class Checkpoints:
    """identity: the inputs and options that a resumed run must share.
    earlier: what the stages before the diffeomorphic one found.
    """

    def __init__(self, folder: Path, world: World, identity: dict[str, Any]) -> None:
        self.path, self._world, self._identity = folder / NAME, world, identity
        self.earlier: dict[str, Any] = {}
        self.fields: dict[str, Volume] = {}
        self.solver: dict[str, Any] | None = None
        self._due = time.perf_counter() + _SHORTEST_INTERVAL

    def load(self) -> bool:
        if not self._world.broadcast(self.path.exists()):
            return False
        description, self.fields = read_store(self.path, self._world, "checkpoint")
        require_same(description["identity"], self._identity, self.path)
        self.earlier, self.solver = description["earlier"], description["solver"]
        return True

    def offer(self, solver: Continuation) -> None:
        """Write if asked to stop, or at intervals that keep writing a small part of the run."""
        began = time.perf_counter()
        stop, due = self._world.max([int(stop_requested.is_set()), int(began > self._due)])
        if not stop and not due:
            return
        state, fields = solver.snapshot()
        description = {"identity": self._identity, "earlier": self.earlier, "solver": state}
        make_folder(self.path.parent, self._world)
        with staged(self._world) as staging:
            write_store(staging, self.path, "checkpoint", description, self.fields | fields)
        now = time.perf_counter()
        self._due = now + max(_SHORTEST_INTERVAL, _WORK_PER_WRITE * (now - began))
        if stop:
            stop_requested.clear()
            raise ClaireError(
                f"stopped by a signal, with the work so far in {self.path}; go on with --resume"
            )
