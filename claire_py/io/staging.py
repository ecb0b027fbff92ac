"""Files that appear whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from claire_py.errors import ClaireError, InputError
from claire_py.parallel.world import World

PARTIAL = ".partial-"


class Staging:
    """Hands out hidden names in the target's folder; `staged` renames them, in order."""

    def __init__(self, world: World) -> None:
        self.world, self.targets = world, list[Path]()
        self._flushes: list[Future[None]] = []

    def path(self, target: Path) -> Path:
        self.targets.append(target)
        return _hidden(target)

    def write(self, target: Path, content: str | bytes) -> None:
        path = self.path(target)
        with self.world.together():
            if self.world.leads:
                path.write_bytes(
                    content.encode(errors="replace") if isinstance(content, str) else content
                )

    def make_durable(self, path: Path) -> None:
        """Start to flush this rank's writes to the disk, which goes on beside the other work."""
        waiter = ThreadPoolExecutor(1)
        self._flushes.append(waiter.submit(_flush, path))
        waiter.shutdown(wait=False)

    def await_disk(self) -> None:
        with self.world.together():
            for flush in self._flushes:
                flush.result()


def _flush(path: Path) -> None:
    with open(path, "r+b") as file:
        os.fsync(file.fileno())


def _hidden(target: Path) -> Path:
    return target.with_name(PARTIAL + target.name)


@contextlib.contextmanager
def staged(world: World) -> Iterator[Staging]:
    staging = Staging(world)
    try:
        yield staging
        staging.await_disk()
        with world.together():
            for target in staging.targets if world.leads else []:
                os.replace(_hidden(target), target)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error).splitlines()[0]
        raise ClaireError(
            f"cannot write {staging.targets[-1]}: {cause}; free some space, or choose another place"
        ) from error
    finally:
        for target in staging.targets if world.leads else []:
            with contextlib.suppress(OSError):
                _hidden(target).unlink()


def check_writable(folder: Path, world: World) -> None:
    """Refuse, before any work, a folder that cannot be made or written."""
    with world.together():
        nearest = next(
            p for p in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(p)
        )
        if not nearest.is_dir():
            raise InputError(f"{nearest} is not a folder; choose another output")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"{nearest} is not writable; choose another output")


def make_folder(folder: Path, world: World) -> None:
    with world.together():
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot make {folder}: {error.strerror}; choose another output"
            ) from error
