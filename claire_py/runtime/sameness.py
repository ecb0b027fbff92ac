"""Refuses ranks that see different things, whose pencils would make one wrong result."""

import contextlib
import hashlib
import numbers
import os
import socket
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.options import flag
from claire_py.runtime import memo
from claire_py.runtime.world import World
from claire_py.version import VERSION

_SAME_COMMAND = "give all ranks the same command and the same claire-py"
_SAME_FILE = "copy it to that node again, or put it on a file system that all nodes share"
_SMALL = 1 << 27  # Bytes that cost little to read once on each host.
_OF_EACH_RANK = ("comm", "threads", "progress")


class RankMismatchError(InputError):
    """It is never a fault of one subject, which a study could leave out."""


def _codes(world: World, value: object) -> list[int]:
    """Return a number for each rank's value."""
    return world.gathered(int.from_bytes(hashlib.sha256(ascii(value).encode()).digest()[:7]))


def _refusal(world: World, what: str, other: int, remedy: str) -> RankMismatchError:
    here, there = (world.broadcast(socket.gethostname(), rank) for rank in (0, other))
    return RankMismatchError(
        f"{world.broadcast(what)} differs between rank 0 on {here} and rank {other} on {there}; "
        + remedy
    )


def require_same(world: World, what: str, value: object, remedy: str = _SAME_FILE) -> None:
    """value: is compared by its text."""
    if world.size > 1 and len(set(codes := _codes(world, value))) > 1:
        raise _refusal(world, what, [code == codes[0] for code in codes].index(False), remedy)


def require_same_options(world: World, options: Mapping[str, object]) -> None:
    if world.size > 1 and len(set(_codes(world, sorted(options.items())))) > 1:
        for name in world.broadcast(list(options)):
            require_same(world, name, options.get(name), _SAME_COMMAND)
        raise _refusal(world, "the command", world.size - 1, _SAME_COMMAND)


def _view(path: Path | None, size: int, rank: int) -> object:
    """Return what is equal on two ranks only if they have the very same file."""
    try:
        status = None if path is None else os.stat(path)
    except OSError:
        status = None
    if status is None:
        return rank
    # Hosts number a shared file system as they like, so only the file's own facts can match.
    place = (socket.gethostname(), status.st_dev) if size < _SMALL else None
    return place, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def require_same_content(
    world: World, what: str, path: Path | None, size: int, digest: Callable[[], object]
) -> None:
    """One rank takes the `digest` of each copy, unless there is only one. size: in bytes."""
    if world.size == 1:
        return
    if len(set(views := _codes(world, view := _view(path, size, world.rank)))) == 1:
        return
    reads, mine = views.index(views[world.rank]) == world.rank, None
    with world.together():
        # A template opens each file many times. Of what is no file, nothing would tell a change.
        if reads:
            mine = digest() if isinstance(view, int) else memo.once((what, view), digest)
    codes = _codes(world, mine)
    by_view: dict[int, int] = {}
    for rank, view in enumerate(views):
        if by_view.setdefault(view, codes[rank]) != codes[0]:
            raise _refusal(world, what, rank, _SAME_FILE)


def require_same_file(world: World, path: Path) -> None:
    """Compare the bytes. A file that all ranks lack is left for its reader to refuse."""

    def digest() -> bytes | None:
        try:
            with open(path, "rb") as file:
                return hashlib.file_digest(file, "sha256").digest()
        except OSError:
            return None

    if world.size > 1:
        with contextlib.suppress(OSError):  # NFS may deny a new file until its folder is opened.
            os.scandir(path.parent).close()
        size = os.path.getsize(path) if os.path.isfile(path) else 0
        require_same_content(world, str(path), path, size, digest)


def _value(given: object) -> object:
    if isinstance(given, list | tuple | np.ndarray) and np.iterable(given):
        return [_value(part) for part in given]
    plain = given is None or isinstance(given, str | numbers.Number | np.generic)
    return str(given) if plain else type(given).__name__


def _form(given: object) -> object:
    if isinstance(given, list | tuple):
        return [_form(part) for part in given]
    return given if given is None else isinstance(given, str | os.PathLike)


def require_same_call(
    world: World, command: str, arguments: Mapping[str, object], inputs: Collection[str] = ()
) -> None:
    """inputs: the arguments whose content is compared as they are opened.

    Their paths may differ, as those of copies on the nodes' own disks do.
    """
    if world.size == 1:
        return
    call: dict[str, object] = {"the version of claire-py": VERSION, "the command": command}
    for name, given in arguments.items():
        if isinstance(given, dict):
            call |= {flag(key): _value(one) for key, one in given.items() if one is not None}
        elif name in inputs:
            call[f"the argument {name}"] = _form(given)
        elif name == "output" and isinstance(given, str | os.PathLike):
            call[flag(name)] = Path(given).name  # Nodes may mount a folder in different places.
        elif name not in _OF_EACH_RANK:
            call[flag(name)] = _value(given)
    require_same_options(world, call)
