"""Joins the ranks that were started together."""

import contextlib
import ctypes
import functools
import os
import stat
import sys
import time
from collections.abc import Callable, Iterator
from types import ModuleType

from claire_py.errors import InputError
from claire_py.runtime import launchers
from claire_py.runtime.world import ALONE, Communicator, World

_GPU_SWITCHES = ("MPICH_GPU_SUPPORT_ENABLED", "MV2_USE_CUDA")  # Of Cray's MPI and of MVAPICH.
_TO_BE_READ, _TO_BE_PASSED_ON = 5.0, 0.1  # Seconds.
_worlds: dict[int, World] = {}


def join(comm: Communicator | None = None) -> World:
    """Return the world of a communicator; by default, of all the ranks that were launched."""
    if comm is None:
        return _launched_world()
    if comm.size == 1:
        return ALONE
    key = comm.py2f()
    if key not in _worlds or comm.Compare(_worlds[key].comm) > 1:
        _worlds[key] = World(comm.Dup())
    return _worlds[key]


def started_mpi() -> ModuleType:
    import mpi4py

    if "mpi4py.MPI" not in sys.modules and mpi4py.rc.thread_level == "multiple":
        mpi4py.rc.thread_level = "funneled"  # Some networks offer no more, or are slow with it.
    with launchers.hidden_if_alone():
        from mpi4py import MPI
    return MPI


@functools.cache
def _launched_world() -> World:
    if launchers.launched_ranks() == 1:
        return ALONE
    ranks = launchers.fewest_ranks()
    started = f"started on {ranks} ranks" if ranks > 1 else "started by an MPI launcher"
    try:
        mpi = started_mpi()
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{started}, but mpi4py does not load ({str(error).splitlines()[0]}); "
            "pip install --no-binary mpi4py mpi4py, or start one process"
        ) from error
    if mpi.COMM_WORLD.size < ranks:
        raise InputError(
            f"{started}, but MPI sees {mpi.COMM_WORLD.size}; "
            "use the launcher of the MPI that mpi4py was built with"
        )
    return World(mpi.COMM_WORLD.Dup())


@contextlib.contextmanager
def borrowing_mpi(release: Callable[[], None]) -> Iterator[None]:
    """For starting a library on MPI. If a script ends MPI itself, `release` is called first."""
    try:
        mpi = started_mpi()
    except (ImportError, RuntimeError):
        with launchers.hidden_if_alone():
            yield
        return
    yield
    if mpi.Is_initialized():  # MPI's first act at its end is to delete these, the last one first.
        mpi.COMM_SELF.Set_attr(mpi.Comm.Create_keyval(delete_fn=lambda *_: release()), True)


def spans_all(world: World) -> bool:
    """Tell whether no launched rank is outside this world."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.size == world.size


def abort_all() -> None:
    """End every launched rank, after a failure that the others cannot know of."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.size > 1:
        _let_the_launcher_read()
        mpi.COMM_WORLD.Abort(1)


def _let_the_launcher_read() -> None:
    """A launcher that hears of the abort first drops what is still in the pipe: the reason."""
    if sys.platform != "win32":
        import fcntl
        import termios

        deadline, empty = time.monotonic() + _TO_BE_READ, bytes(ctypes.sizeof(ctypes.c_int))
        with contextlib.suppress(OSError):
            while (
                stat.S_ISFIFO(os.fstat(2).st_mode)
                and fcntl.ioctl(2, termios.FIONREAD, empty) != empty
                and time.monotonic() < deadline
            ):
                time.sleep(0.01)
    time.sleep(_TO_BE_PASSED_ON)


def mpi_library() -> str:
    return " ".join(started_mpi().Get_library_version().splitlines()[0].split()).strip("\0")


def cuda_aware() -> bool:
    """Tell whether MPI says that it can send from a GPU's memory. If it cannot, it would crash."""
    if (told := os.environ.get("CLAIRE_PY_CUDA_AWARE_MPI")) is not None:
        return told == "1"
    if "1" in map(os.environ.get, _GPU_SWITCHES):
        return True
    try:
        return ctypes.CDLL(started_mpi().__file__).MPIX_Query_cuda_support() == 1
    except (OSError, AttributeError):
        return False
