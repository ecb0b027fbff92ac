"""Starts PETSc, says when it cannot serve, and holds its options and its log."""

import contextlib
import functools
import importlib.util
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from claire_py.runtime import events
from claire_py.runtime.launch import borrowing_mpi, spans_all
from claire_py.runtime.world import World


@functools.cache
def library() -> Any:
    import petsc4py

    with borrowing_mpi(release=lambda: library()._finalize()):
        petsc4py.init(["claire-py", "-no_signal_handler"])  # SIGTERM is ours to handle.
    from petsc4py import PETSc

    for name in events.NAMES:  # Now, since its log needs them in one order on all ranks.
        PETSc.Log.Event(name)
    return PETSc


def obstacle(world: World, voxels: float = 0) -> str:
    """Say why TAO cannot run on these ranks and a grid of this size, if it cannot."""
    if world.max(importlib.util.find_spec("petsc4py") is None):
        return "petsc4py is not installed; pip install 'claire-py[petsc]'"
    try:
        started = library()
    except ImportError as error:
        return f"petsc4py does not load ({str(error).splitlines()[0]}); reinstall it"
    if np.dtype(started.ScalarType).kind != "f":
        return "PETSc was built for complex numbers; rebuild it for real ones"
    if started.COMM_WORLD.size < world.size:
        return "PETSc was built without MPI; rebuild it with mpicc on PATH"
    if 3 * voxels > np.iinfo(started.IntType).max:
        return (
            f"PETSc's {np.iinfo(started.IntType).bits}-bit indices cannot count "
            f"{3 * voxels:.0f} unknowns; "
            "use --optimizer builtin, or a PETSc built --with-64-bit-indices"
        )
    return ""


def would_wait(world: World) -> bool:
    """PETSc starts only when all launched ranks start it, which those outside `world` may not."""
    return "petsc4py.PETSc" not in sys.modules and not spans_all(world)


def scalar_bytes() -> int:
    return np.dtype(library().ScalarType).itemsize


@contextlib.contextmanager
def options(defaults: Mapping[str, object], given: str) -> Iterator[Any]:
    """Set our defaults where neither PETSC_OPTIONS nor `given` has a word, then withdraw them."""
    database = library().Options()
    before = database.getAll()
    database.insertString(given)
    for name, value in defaults.items():
        if not database.hasName(name):
            database[name] = value
    try:
        yield database
    finally:
        for name in database.getAll().keys() - before.keys():
            database.delValue(name)


def logging() -> contextlib.AbstractContextManager[None]:
    """Show our events to PETSc's log, if it keeps one."""
    log = library().Log
    return events.timed_by({n: log.Event(n) for n in events.NAMES} if log.isActive() else None)
