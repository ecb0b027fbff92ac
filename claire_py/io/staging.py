"""Files that appear whole or not at all."""

import contextlib
import os
import shutil
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from pathlib import Path

from claire_py.errors import ClaireError, InputError
from claire_py.locks import release_all
from claire_py.runtime.allowance import bytes_text
from claire_py.runtime.world import World

PARTIAL = ".partial-"
DRAFT = f"{PARTIAL}result"
"""Holds a folder's new files until all of them are there."""
_LAST_FLUSH = 2.0  # Seconds that a process waits for the disk when it must end.

_renaming = threading.Lock()
_unfinished = set["Staging"]()
_worthless = set[Path]()


def _beside(work: Callable[[], None]) -> futures.Future[None]:
    waiter = futures.ThreadPoolExecutor(1)
    future = waiter.submit(work)
    waiter.shutdown(wait=False)
    return future


class Staging:
    """Hands out hidden names in the target's folder; `staged` renames them, in order."""

    def __init__(self, world: World) -> None:
        self.world, self.targets = world, list[Path]()
        self._flushes: list[futures.Future[None]] = []
        self.committing: list[futures.Future[None]] = []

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
        """Start to flush a finished file to the disk, which goes on beside the other work."""
        if self.world.leads:
            self._flushes.append(_beside(lambda: _flush(path)))

    def commit(self) -> None:
        try:
            for flush in self._flushes:
                flush.result()
            with _renaming:
                for target in self.targets:
                    _rename(_hidden(target), target)
        finally:
            self.discard()

    def discard(self) -> None:
        for target in self.targets:
            remove(_hidden(target))
        _unfinished.discard(self)

    def settle(self) -> None:
        """Wait until the files have their names."""
        with self.explaining(), self.world.together():
            for commit in self.committing:
                commit.result()

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise _unwritten(self.targets[-1], error) from error


@contextlib.contextmanager
def explaining(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _unwritten(target, error) from error


def _unwritten(target: Path, error: OSError) -> ClaireError:
    cause = os.strerror(error.errno) if error.errno else str(error).splitlines()[0]
    target = Path(*(part for part in target.parts if part != DRAFT))
    return ClaireError(f"cannot write {target}: {cause}; free some space, or choose another place")


def remove(path: Path) -> None:
    """Remove a file or a folder, as far as that can be done."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(OSError):
        path.unlink()


def _rename(hidden: Path, target: Path) -> None:
    """A folder cannot take the place of another in one step."""
    if not (hidden.is_dir() and os.path.lexists(target)):
        os.replace(hidden, target)
        return
    remove(old := hidden.with_name(f"{hidden.name}.old"))
    os.replace(target, old)
    os.replace(hidden, target)
    remove(old)


def _flush(path: Path) -> None:
    with open(path, "r+b") as file:
        os.fsync(file.fileno())


def _hidden(target: Path) -> Path:
    return target.with_name(PARTIAL + target.name)


@contextlib.contextmanager
def staged(world: World, wait: bool = True) -> Iterator[Staging]:
    """wait: for the disk. If not, the caller must `settle` before it touches these files again."""
    staging = Staging(world)
    if world.leads:
        _unfinished.add(staging)
    try:
        with staging.explaining():
            yield staging
    except BaseException:
        if world.leads:
            staging.discard()
        raise
    if world.leads:
        staging.committing.append(_beside(staging.commit))
    if wait:
        staging.settle()


@contextlib.contextmanager
def temporary(path: Path) -> Iterator[None]:
    """Remove a file or a folder if the work fails, also if the process is abandoned."""
    _worthless.add(path)
    try:
        yield
    except BaseException:
        remove(path)
        raise
    finally:
        _worthless.discard(path)


def exchange(moves: Sequence[tuple[Path, Path]]) -> None:
    """Rename each to its second name, in order. After a failure all are where they were."""
    with _renaming, contextlib.ExitStack() as undoing:
        for old, new in moves:
            new.parent.mkdir(parents=True, exist_ok=True)
            os.replace(old, new)
            undoing.callback(os.replace, new, old)
        undoing.pop_all()


def await_commits(seconds: float | None = None) -> None:
    futures.wait([commit for one in list(_unfinished) for commit in one.committing], seconds)


def abandon() -> None:
    """Before the process is ended from another thread: leave no file half-written or half-named."""
    await_commits(_LAST_FLUSH)
    _renaming.acquire(timeout=_LAST_FLUSH)
    for staging in list(_unfinished):
        staging.discard()
    for path in list(_worthless):
        remove(path)
    release_all()


def _nearest(folder: Path) -> Path:
    return next(p for p in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(p))


def require_room(folder: Path, need: float, world: World, remedy: str = "") -> None:
    """Refuse, before any work, a disk that lacks so many bytes."""
    with world.together():
        usage = shutil.disk_usage(_nearest(folder)) if world.leads else None
        if usage and usage.total and need > usage.free:  # Some mounts state no size at all.
            raise ClaireError(
                f"cannot write to {folder}: it needs about {bytes_text(need)} of disk space, and "
                f"{bytes_text(usage.free)} is free; "
                f"free some space{remedy}, or choose another place"
            )


def check_writable(folder: Path, world: World) -> None:
    """Refuse, before any work, a folder that cannot be made or written."""
    with world.together():
        nearest = _nearest(folder)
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
