"""The type of number in which an output is stored, as --dtype asks for it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from claire_py import boxes
from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.io.source import Source, native
from claire_py.options import DTYPES, choose
from claire_py.runtime.world import World


def type_name(given: DTypeLike | None) -> str | None:
    """Return it as --dtype spells it."""
    name = np.dtype(given).name if isinstance(given, type | np.dtype) else given
    if name is not None:
        choose("dtype", name, DTYPES)
    return None if name is None else str(name)


def _limits(dtype: np.dtype, exactly: bool) -> tuple[float, float]:
    if dtype.kind != "f":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    most = 2.0 ** (np.finfo(dtype).nmant + 1) if exactly else np.inf
    return -most, most


def stored_type(
    name: str, image: Source, labels: bool, world: World, warn: Callable[[str], None]
) -> np.dtype:
    """Refuse a type that would cut the image's own values off, or merge its labels."""
    with world.together():
        read = native(image.read_box(boxes.whole((1, 1, 1)), 0).dtype)
    if name == "input":
        if read == native(image.dtype):
            return read
        warn(f"{image.name} scales its {image.dtype.name} values, so the output holds float32")
        return np.dtype(np.float32)
    dtype = np.dtype(name)
    if image.intent and dtype.kind != "f":
        raise InputError(f"--dtype {name} cannot hold the components of {image.name}; drop it")
    (least, most), ends = _limits(dtype, labels), None
    if not np.can_cast(read, dtype) and np.isfinite(most):
        with world.together():
            ends = image.range() if world.leads else None
    if (ends := world.broadcast(ends)) and not least <= round(ends[0]) <= round(ends[1]) <= most:
        raise InputError(
            f"--dtype {name} cannot hold the values of {image.name}, which go from {ends[0]:g} to "
            f"{ends[1]:g}; choose a wider type"
        )
    return dtype


def as_stored(values: Array, dtype: np.dtype | None) -> Array:
    """Whole numbers are rounded, keep an interpolant's overshoot in range, and have 0 for NaN."""
    if dtype is None or dtype == values.dtype:
        return values
    if dtype.kind == "f" or values.dtype.kind != "f":
        return values.astype(dtype)
    least, most = _limits(dtype, False)
    rounded = np.rint(values, dtype=np.float64 if dtype.itemsize > 2 else None)
    rounded[np.isnan(rounded)] = 0
    most = most if dtype.itemsize < 8 else np.nextafter(float(most), 0)
    return rounded.clip(least, most, out=rounded).astype(dtype)
