"""An array that is as strict as CuPy's: it neither becomes a host array nor mixes with one."""

import functools
import inspect
import math
import threading
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from claire_py.geometry import Array, Shape
from claire_py.kernels.cuda.emulation.stream import COUNTS, spend

# What may be called, with the first of the parameters that CuPy has.
FUNCTIONS = {
    "argsort": "a axis kind",
    "argwhere": "a",
    "broadcast_to": "array shape",
    "concatenate": "tup axis",
    "count_nonzero": "a",
    "empty_like": "prototype",
    "flatnonzero": "a",
    "nan_to_num": "x copy nan posinf neginf",
    "ones_like": "a",
    "searchsorted": "a v side",
    "stack": "tup axis",
    "unique": "ar return_index return_inverse return_counts",
    "where": "condition x y",
    "zeros_like": "a",
}
METHODS = {
    "all": "axis",
    "any": "axis",
    "astype": "dtype order casting subok copy",
    "clip": "min max out",
    "copy": "",
    "max": "axis",
    "min": "axis",
    "ravel": "",
    "reshape": "shape",
    "sum": "axis dtype",
}
_SIZE_UNKNOWN = ("argwhere", "flatnonzero", "unique")  # The host must learn it from the GPU.
_STAGED = 1 << 16  # Bytes that the driver takes from the host without a wait.


class Allocator(threading.local):
    """malloc(size) returns what stands for the memory. Each thread must have been given one."""

    malloc: Callable[[int], object] | None = None


ALLOCATOR = Allocator()


def _allocated(size: int) -> Any:
    if ALLOCATOR.malloc is None:
        raise RuntimeError("this thread has not entered the GPU's session")
    return ALLOCATOR.malloc(size)


def _bare(given: Any, arrays: list["ndarray"]) -> Any:
    if isinstance(given, ndarray):
        arrays.append(given)
        return given.emulated
    if isinstance(given, np.ndarray):
        raise TypeError("a host array cannot mix with those on the GPU")
    if isinstance(given, list | tuple):
        return type(given)(_bare(one, arrays) for one in given)
    return given


def _wrapped(result: Any, arrays: list["ndarray"]) -> Any:
    """A view shares the memory of its base. All else is new, and takes a launch to fill."""
    if isinstance(result, list | tuple):
        return tuple(_wrapped(one, arrays) for one in result)
    for array in arrays:
        if result is array.emulated:
            return array
        if np.may_share_memory(result, array.emulated):
            return ndarray(result, array.memory)
    spend()
    return ndarray(np.asarray(result))


def _call(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    arrays: list[ndarray] = []
    options = {name: _bare(value, arrays) for name, value in options.items()}
    with np.errstate(all="ignore"):
        return _wrapped(function(*_bare(arguments, arrays), **options), arrays)


@functools.cache
def _signature(names: str) -> inspect.Signature:
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    return inspect.Signature([inspect.Parameter(name, kind) for name in names.split()])


class ndarray(NDArrayOperatorsMixin):
    """emulated: its values, which only the emulation may touch."""

    def __init__(self, emulated: Array, memory: Any = None) -> None:
        if memory is None:
            memory = _allocated(emulated.nbytes)
            memory.values = emulated  # They last as long as the memory, which a graph may hold.
        self.emulated, self.memory = emulated, memory
        self.shape, self.strides, self.dtype = emulated.shape, emulated.strides, emulated.dtype
        self.ndim, self.size = emulated.ndim, emulated.size
        self.itemsize, self.nbytes = emulated.itemsize, emulated.nbytes

    @functools.cached_property
    def data(self) -> SimpleNamespace:
        return SimpleNamespace(ptr=self.emulated.ctypes.data)

    @property
    def flags(self) -> SimpleNamespace:
        return SimpleNamespace(c_contiguous=self.emulated.flags.c_contiguous)

    def __array__(self, dtype: None = None, copy: None = None) -> Array:
        raise TypeError("an array on the GPU does not become a host array by itself")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or ufunc is np.matmul or options.keys() - {"out"}:
            return NotImplemented
        spend(len(options))
        return _call(ufunc, *inputs, **options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if (name := function.__name__) not in FUNCTIONS:
            return NotImplemented
        _signature(FUNCTIONS[name]).bind_partial(*arguments, **options)
        if name == "empty_like":
            return empty(self.shape, self.dtype)
        spend(0, name in _SIZE_UNKNOWN)
        return _call(function, *arguments, **options)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in METHODS:
            raise AttributeError(f"an array on the GPU offers no {name}")

        def method(*arguments: Any, **options: Any) -> Any:
            _signature(METHODS[name]).bind_partial(
                *arguments[: 1 if name == "reshape" else None], **options
            )
            return _call(getattr(np.ndarray, name), self, *arguments, **options)

        return method

    def _index(self, index: Any) -> tuple[tuple[Any, ...], bool]:
        """Return it for NumPy, and whether it gives a view. CuPy takes index arrays of the host."""
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(one.emulated if isinstance(one, ndarray) else one for one in parts)
        fancy = [np.asarray(one) for one in parts if isinstance(one, np.ndarray | list)]
        if fancy:
            spend(len(fancy) - 1, any(one.dtype == bool for one in fancy))
        whole = not fancy and not any(one is ... for one in parts)
        return (*parts, ...) if whole else parts, not fancy

    def __getitem__(self, index: Any) -> "ndarray":
        parts, view = self._index(index)
        return (
            ndarray(self.emulated[parts], self.memory)
            if view
            else _wrapped(self.emulated[parts], [])
        )

    def __setitem__(self, index: Any, values: Any) -> None:
        spend()
        self.emulated[self._index(index)[0]] = _bare(values, [])

    def __len__(self) -> int:
        return len(self.emulated)

    def __iter__(self) -> Iterator["ndarray"]:
        return (self[i] for i in range(len(self)))

    def get(self, stream: None = None, order: str = "C", out: Array | None = None) -> Array:
        spend(1, 1)
        COUNTS.fetched.append(self.nbytes)
        if out is None:
            return self.emulated.copy()
        np.copyto(out, self.emulated, "no")
        return out

    def set(self, arr: Array) -> None:
        if (arr.shape, arr.dtype) != (self.shape, self.dtype) or not self.flags.c_contiguous:
            raise ValueError("only a contiguous array of the same shape and type can be set")
        spend(1, self.nbytes > _STAGED)
        self.emulated[...] = arr

    def __bool__(self) -> bool:
        return bool(self.get())

    def __int__(self) -> int:
        return int(self.get())

    def __float__(self) -> float:
        return float(self.get())


def empty(shape: Shape, dtype: DTypeLike = float) -> ndarray:
    """Its bits are all 1, which is NaN, so that a kernel that reads it too early shows."""
    memory = _allocated(math.prod(shape) * np.dtype(dtype).itemsize)
    memory.values = np.empty(shape, dtype)
    array = ndarray(memory.values, memory)
    array.emulated.reshape(-1).view(np.uint8)[...] = 1 if array.dtype == bool else 255
    return array


def zeros(shape: Shape, dtype: DTypeLike = float) -> ndarray:
    spend()
    return ndarray(np.zeros(shape, dtype))
