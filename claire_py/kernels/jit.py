"""How kernels are compiled, and where the machine code is kept."""

import contextlib
import functools
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding as llvm
import numba
from filelock import FileLock
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from claire_py.kernels.linking import sparingly

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so they run without reference counts, which threads would fight over.
# The fast-math flags leave NaN and infinity their meaning.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "arcp", "nsz"},
}


def host_features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


def target_has(feature: str) -> bool:
    chosen = numba.config.CPU_FEATURES
    return f"+{feature}" in (host_features() if chosen is None else chosen).split(",")


def lane_count() -> int:
    """Sixteen lanes fill an AVX-512 register. Other CPUs would run out of registers with them."""
    return 16 if target_has("avx512f") else 8


@functools.cache
def cache_directory() -> Path | None:
    """Return the folder for this version of the kernels on this CPU, if one can be written.

    Numba's own key misses changes to inlined functions, and lets two kinds of CPU race for one
    file name, so both go into the folder's name.
    """
    host = (llvm.get_host_cpu_name(), host_features())
    target = (numba.config.CPU_NAME, numba.config.CPU_FEATURES, lane_count())
    key = hashlib.sha256(repr((host, target, numba.__version__, sys.version)).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        key.update(source.read_bytes())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = os.environ.get("CLAIRE_PY_CACHE") or os.path.join(user_cache, "claire-py")
    folder = Path(root) / "kernels" / key.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop on first use. It releases the GIL, so that threads can share its range."""
    return _compiled(function, nogil=True)


def brief(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a few instructions, which take less time than handing the GIL over would."""
    return _compiled(function, nogil=False)


def _compiled(function: Callable[..., Any], nogil: bool) -> Callable[..., Any]:
    folder = cache_directory()
    if folder is None:
        return numba.njit(nogil=nogil, **_OPTIONS)(function)
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher = numba.njit(nogil=nogil, cache=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = previous
    lock = folder / f"{function.__module__}.{function.__name__}.lock"
    dispatcher.compile = functools.partial(_compile_in_turn, dispatcher.compile, lock)
    if load := getattr(getattr(dispatcher, "_cache", None), "_load_overload", None):
        dispatcher._cache.load_overload = functools.partial(_load_without_compiler, load)
    return dispatcher


def _load_without_compiler(load: Callable[[Any, Any], Any], signature: Any, context: Any) -> Any:
    """Numba would first import its whole compiler, and much of SciPy, which takes half a second."""
    rtsys.initialize(context)
    return load(signature, context)


def _compile_in_turn(compile_kernel: Callable[[Any], Any], lock: Path, signature: Any) -> Any:
    """One process compiles; those that started with it wait and then load its code."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(sparingly())  # First, or our own threads would poll for the file.
        with contextlib.suppress(OSError, NotImplementedError):  # Some file systems have no locks.
            stack.enter_context(FileLock(lock).acquire(poll_interval=0.01))
        try:
            return compile_kernel(signature)
        except OSError:  # The code is compiled, but the disk has no room to keep it.
            return compile_kernel(signature)


def inlined(function: Function) -> Function:
    """Mark a small function that kernels call. From Python it stays an ordinary function."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)
