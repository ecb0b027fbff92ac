"""How kernels are compiled, and where the machine code is kept."""

import functools
import hashlib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import llvmlite.binding as llvm
import numba
from numba.extending import register_jitable

from claire_py.geometry import Array
from claire_py.kernels.cache import KernelCache
from claire_py.kernels.linking import sparingly
from claire_py.kernels.orders import FIRST, LENGTH, PIECES, writer_of

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so they run without reference counts, which threads would fight over.
# The fast-math flags leave NaN and infinity their meaning.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "arcp", "nsz"},
}
_IMPORT = re.compile(rb"^from claire_py\.kernels(?:\.(\w+) import| import ([\w, ]+))", re.MULTILINE)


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
    """Return the folder for kernels on this CPU, which may be read-only."""
    host = (llvm.get_host_cpu_name(), host_features())
    target = (numba.config.CPU_NAME, numba.config.CPU_FEATURES, lane_count())
    key = hashlib.sha256(repr((host, target, numba.__version__, sys.version)).encode())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = os.environ.get("CLAIRE_PY_CACHE") or os.path.join(user_cache, "claire-py")
    folder = Path(root) / "kernels" / key.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder


def writable_cache() -> Path | None:
    folder = cache_directory()
    return folder if folder and os.access(folder, os.W_OK) else None


@functools.cache
def _source(module: str) -> bytes:
    return Path(__file__).with_name(f"{module}.py").read_bytes()


@functools.cache
def version_of(module: str) -> str:
    """Return a digest of a module of kernels, and of all in this package that it imports."""
    needed, waiting = set[str](), [module]
    while waiting:
        if (name := waiting.pop()) not in needed:
            needed.add(name)
            if name == "threads":  # It only hands kernels their work.
                continue
            for dotted, listed in _IMPORT.findall(_source(name)):
                waiting += (dotted or listed).decode().replace(",", " ").split()
    return hashlib.sha256(b"".join(map(_source, sorted(needed - {"threads"})))).hexdigest()[:12]


def is_compiled(module: str, name: str) -> bool:
    folder = cache_directory()
    return bool(folder and any(folder.glob(f"{module}.{name}.{version_of(module)}.*.nbc")))


class Loop(NamedTuple):
    """write(order, first, length, pieces, *arguments) fills in an order, as `threads` does."""

    name: str
    write: Callable[..., None]


def kernel(loop: Callable[..., None]) -> Loop:
    """Mark a loop over the items from `start` to `stop`. It is compiled on first use."""
    kinds = list(loop.__annotations__.values())[2:-1]
    write_arguments = writer_of(inlined(loop), kinds)

    def write(order: Array, first: int, length: int, pieces: int, *arguments: object) -> None:
        order[FIRST], order[LENGTH], order[PIECES] = first, length, pieces
        write_arguments(order, arguments)

    write.__module__, write.__name__ = loop.__module__, loop.__name__
    write.__qualname__ = f"{loop.__name__}_order"
    return Loop(loop.__name__.lstrip("_"), brief(write))


def unlocked(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that releases the GIL."""
    return _compiled(function, nogil=True)


def brief(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a few instructions, which take less time than handing the GIL over would."""
    return _compiled(function, nogil=False)


def _compiled(function: Callable[..., Any], nogil: bool) -> Callable[..., Any]:
    dispatcher = numba.njit(nogil=nogil, **_OPTIONS)(function)
    if folder := cache_directory():
        module = function.__module__.removeprefix(f"{__package__}.")
        name = f"{module}.{function.__name__}.{version_of(module)}"
        dispatcher._cache = cache = KernelCache(folder, name)
        dispatcher.compile = functools.partial(_compile_in_turn, dispatcher.compile, cache)
    return dispatcher


def _compile_in_turn(compile_kernel: Callable[[Any], Any], cache: KernelCache, types: Any) -> Any:
    with sparingly(), cache.in_turn(types):  # In this order, or our own threads would poll.
        return compile_kernel(types)


def inlined(function: Function) -> Function:
    """Mark a small function that kernels call. From Python it stays an ordinary function."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)
