"""Fields decay to denormal numbers in empty background, where x86 computes 60 times slower."""

import platform
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from claire_py.kernels.jit import brief, inlined

_FLUSH_TO_ZERO = 0x8040
_X86 = platform.machine().lower() in ("x86_64", "amd64")
# NumPy finds these limits once, and would warn if that happened while denormals are flushed.
np.finfo(np.float32), np.finfo(np.float64)


@intrinsic
def _swap_control(typing: Any, keep: Any, add: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not _X86:
            return values[0]
        word = cgutils.alloca_once(builder, ir.IntType(32))
        kind = ir.FunctionType(ir.VoidType(), [word.type])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.stmxcsr"), [word]
        )
        old = builder.load(word)
        builder.store(builder.or_(builder.and_(old, values[0]), values[1]), word)
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.ldmxcsr"), [word]
        )
        return old

    return types.int32(types.int32, types.int32), build


@inlined
def flush() -> int:
    """Treat denormals as zero on this thread, and return what `restore` takes to undo that."""
    return _swap_control(-1, _FLUSH_TO_ZERO)


@inlined
def restore(control: int) -> None:
    _swap_control(0, control)


@brief
def _set_control(keep: int, add: int) -> int:
    return _swap_control(keep, add)


class flushed:  # A generator would cost as much as a small kernel does.
    """Treat denormals as zero on this thread, and leave the caller's arithmetic as it was."""

    def __enter__(self) -> None:
        self._old = _set_control(-1, _FLUSH_TO_ZERO) if _X86 else 0

    def __exit__(self, *_: object) -> None:
        if _X86:
            _set_control(0, self._old)
