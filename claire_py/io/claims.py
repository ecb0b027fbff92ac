"""One writer for each output."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

from claire_py.errors import ClaireError, InputError
from claire_py.io.staging import PARTIAL, await_commits, check_writable, explaining, make_folder
from claire_py.locks import Lock
from claire_py.runtime.world import ALONE, World

_PATIENCE = 0.3  # Seconds, in which one of two that come at once wins.


class Claim:
    """The first rank holds the lock. name: of a file in the folder; none for the whole of it.

    patience: seconds to wait for another writer, where one is to be expected.
    """

    def __init__(
        self, folder: Path, name: str, world: World, patience: float | None = None
    ) -> None:
        self._patience = patience or _PATIENCE
        self._folder, self._target, self._world = folder, folder / name, world
        self._lock = Lock(folder, name.casefold(), PARTIAL)

    def _take(self) -> None:
        while True:
            make_folder(self._folder, ALONE)
            try:
                taken = self._lock.take(self._patience)
                break
            except FileNotFoundError:  # A run that failed may just have removed its new folder.
                if self._folder.exists():
                    raise
        if not taken:
            raise InputError(
                f"another run is writing {self._target}; wait for it, or choose another output"
            )

    def confirm(self) -> None:
        """Call it before anything is given its name."""
        with self._world.together():
            if self._lock.lost:
                raise ClaireError(
                    f"another run took {self._target} over while this one stood still; "
                    "wait for it, or choose another output"
                )

    @contextlib.contextmanager
    def held(self) -> Iterator["Claim"]:
        """A folder that was made for it goes again if nothing is written there."""
        check_writable(folder := self._folder.absolute(), self._world)
        new = list(itertools.takewhile(lambda p: not p.exists(), (folder, *folder.parents)))

        def let_go() -> None:
            await_commits()
            self._lock.release()
            with contextlib.suppress(OSError):
                for made in new if self._world.leads else ():
                    made.rmdir()

        together = True
        try:
            with explaining(self._target), self._world.together():
                if self._world.leads:
                    self._take()
            yield self
        except BaseException as error:
            together = isinstance(error, ClaireError)  # Others may be this rank's alone.
            raise
        finally:
            let_go()
            if together:
                self._world.barrier()
