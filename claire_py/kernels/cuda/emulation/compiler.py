"""The stand-in for `cupy.RawModule`: the host's C++ compiler builds the same CUDA source."""

import ctypes
import hashlib
import math
import operator
import os
import platform
import re
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels.cuda.emulation.arrays import ndarray
from claire_py.kernels.cuda.emulation.stream import enqueue
from claire_py.kernels.jit import cache_directory, writable_cache

_KERNEL = re.compile(r"__global__ void\s+(\w+)\(")
_FLAGS = [
    "-O2",
    "-shared",
    "-fPIC",
    "-w",
    "-U_FORTIFY_SOURCE",
    "-fno-math-errno",
    "-fno-strict-aliasing",
]
_FLAGS += ["-march=native"] * (platform.machine() == "x86_64")
_FAULTS = ("", "its arguments do not fit its parameters", "only some of its threads meet a barrier")
_MOST_BLOCKS, _MOST_THREADS = (2**31 - 1, 65535, 65535), 256


def _built(code: str, options: tuple[str, ...]) -> ctypes.PyDLL:
    """It keeps the GIL, so that kernels run one at a time, as they do in a stream."""
    entries = "".join(f"\nEMULATE({name})" for name in _KERNEL.findall(code))
    text = Path(__file__).with_name("host.hpp").read_text(encoding="utf-8") + code + entries
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    name = f"emulated-{hashlib.sha256(repr((text, compiler, _FLAGS)).encode()).hexdigest()[:16]}.so"
    with tempfile.TemporaryDirectory(dir=writable_cache()) as work:
        if not (library := (cache_directory() or Path(work)) / name).exists():
            library = (writable_cache() or Path(work)) / name
            command = [*compiler, *options, *_FLAGS, "-x", "c++", "-"]
            new = Path(work) / "new.so"
            done = subprocess.run([*command, "-o", new], input=text.encode(), capture_output=True)
            if done.returncode:
                raise RuntimeError(
                    f"the C++ compiler failed: {done.stderr.decode(errors='replace')}"
                )
            new.replace(library)
        return ctypes.PyDLL(str(library))


def _bytes(argument: ndarray | Array | np.generic) -> bytes:
    if isinstance(argument, ndarray):
        return np.uintp(argument.data.ptr).tobytes()
    if argument.size != 1:
        raise TypeError("a kernel takes a host array only if it has a single element")
    return argument.tobytes()


class RawModule:
    def __init__(self, code: str, *, options: tuple[str, ...] = ()) -> None:
        self._library = _built(code, options)

    def get_function(self, name: str) -> Callable[..., None]:
        entry = self._library[f"emulate_{name}"]

        def launch(grid: Shape, block: Shape, args: tuple[ndarray | Array, ...]) -> None:
            grid, block = (*grid, 1, 1)[:3], (*block, 1, 1)[:3]
            too_many = any(map(operator.gt, grid, _MOST_BLOCKS)) or math.prod(block) > _MOST_THREADS
            if min(grid) < 1 or too_many:
                raise ValueError(f"{name} cannot start {grid} blocks of {block} threads")
            parts = list(map(_bytes, args))
            sizes = np.array([*grid, *block, len(parts), *map(len, parts)], np.int32).tobytes()

            def work() -> None:
                if fault := entry(sizes, b"".join(parts)):
                    raise RuntimeError(f"the kernel {name} cannot run: {_FAULTS[fault]}")

            enqueue(work)

        return launch
