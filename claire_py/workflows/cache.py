"""Keeps each registration of a study as it ends, so that a resumed run need not repeat it."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import cast

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid
from claire_py.io.staging import make_folder, staged
from claire_py.io.store import read_store, write_store
from claire_py.pipeline import checkpoint
from claire_py.results.folders import Folder
from claire_py.runtime.run import Run
from claire_py.runtime.sameness import require_same_file
from claire_py.runtime.world import ALONE, World
from claire_py.stored import Json

CacheEntry = tuple[Json, dict[str, Volume]]
FOLDER = "checkpoints"
_SHAPES = "shapes"


def as_entry(noted: Json, **arrays: Array) -> CacheEntry:
    """arrays: of three axes or more, which every rank holds."""
    fields = {
        name: Volume(Grid(one.shape[-3:], np.eye(4)), ALONE, one.reshape(-1, *one.shape[-3:]))
        for name, one in arrays.items()
    }
    return {**noted, _SHAPES: {name: one.shape for name, one in arrays.items()}}, fields


class RegistrationCache:
    """The study's checkpoint holds its identity, and a folder beside it holds the entries."""

    def __init__(self, folder: Path, world: World, identity: Json, resume: bool) -> None:
        self._folder, self._head, self._world = folder / FOLDER, folder / checkpoint.NAME, world
        self.resumed = checkpoint.Checkpoints(folder, world, identity, resume).stopped is not None
        if not self.resumed:
            self.clear()
        make_folder(self._folder, world)
        with staged(world) as staging:
            description = {"identity": identity, "earlier": {}, "solver": {}}
            write_store(staging, self._head, "checkpoint", description, {})
        require_same_file(world, self._head)  # Or groups would write where the others cannot see.

    @classmethod
    def of_draft(cls, folder: Folder, identity: Json, run: Run) -> "RegistrationCache":
        """For a run that also keeps results in the folder's draft."""
        cache = cls(folder.path, folder.world, identity, folder.resume)
        if cache.resumed:
            run.tell("input", f"going on from the registrations that {folder.path} keeps")
        else:
            folder.draft.clear()
        return cache

    @contextlib.contextmanager
    def dropped_if_refused(self) -> Iterator[None]:
        """For first steps: what is refused once is refused again, so nothing is worth keeping."""
        try:
            yield
        except InputError:
            if not self.resumed:
                self.clear()
            raise

    def _path(self, key: tuple[str, ...]) -> Path:
        return self._folder / f"{hashlib.sha256(ascii(key).encode()).hexdigest()[:24]}.h5"

    def read(self, key: tuple[str, ...], world: World) -> CacheEntry:
        return read_store(self._path(key), world, "checkpoint")[:2]

    def note(self, key: tuple[str, ...], world: World, work: Callable[[], CacheEntry]) -> Json:
        """Do the work unless it has been done; return its description."""
        if not world.broadcast(self._path(key).exists()):
            description, fields = work()
            with staged(world) as staging:
                write_store(staging, self._path(key), "checkpoint", description, fields)
        return read_store(self._path(key), world, "checkpoint", False).description

    def arrays(
        self, key: tuple[str, ...], work: Callable[[], CacheEntry]
    ) -> tuple[Json, dict[str, Array]]:
        """As `note`, for work that all ranks share, and whose `as_entry` each needs whole."""
        self.note(key, self._world, work)
        noted, fields = self.read(key, self._world)
        shapes = cast(dict[str, list[int]], noted[_SHAPES])
        return noted, {name: one.whole().reshape(shapes[name]) for name, one in fields.items()}

    def forget(self, key: tuple[str, ...], world: World) -> None:
        if world.leads:
            self._path(key).unlink(missing_ok=True)

    def clear(self) -> None:
        if self._world.leads:
            with contextlib.suppress(OSError):
                for path in self._folder.glob("*" + "[0-9a-f]" * 24 + ".h5"):
                    path.unlink()
                self._folder.rmdir()
            self._head.unlink(missing_ok=True)
        self._world.barrier()
