"""The stand-in for `cupy.cuda`: one small GPU, with its streams, graphs and pools."""

import contextlib
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import ClassVar, Self

from claire_py.kernels.cuda.emulation import cufft as cufft
from claire_py.kernels.cuda.emulation.arrays import ALLOCATOR
from claire_py.kernels.cuda.emulation.stream import CAPTURE, COUNTS, enqueue, spend

_BYTES = 16 << 30


class OutOfMemoryError(MemoryError):
    pass


class _Context:
    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        pass


class Device(_Context):
    def __init__(self, device: int) -> None:
        self.id = device

    def use(self) -> None:
        pass


class Graph:
    def __init__(self, steps: list[Callable[[], object]]) -> None:
        self._steps = steps

    def launch(self, stream: "Stream | None" = None) -> None:
        enqueue(lambda: [step() for step in self._steps])


class Stream(_Context):
    null: ClassVar["Stream"]

    def __init__(self, null: bool = False, non_blocking: bool = False) -> None:
        pass

    def synchronize(self) -> None:
        spend(0, 1)

    def begin_capture(self) -> None:
        CAPTURE.steps = []

    def end_capture(self) -> Graph:
        steps, CAPTURE.steps = CAPTURE.steps, None
        return Graph(steps or [])


Stream.null = Stream(null=True)


class _Memory:
    def __init__(self, sizes: dict[int, int], size: int) -> None:
        self._sizes, sizes[id(self)] = sizes, size
        COUNTS.allocated += size

    def __del__(self) -> None:
        COUNTS.allocated -= self._sizes.pop(id(self))


class MemoryPool:
    def __init__(self) -> None:
        self._sizes: dict[int, int] = {}

    def malloc(self, size: int) -> object:
        if self.used_bytes() + size > _BYTES:
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
        return _Memory(self._sizes, size)

    def used_bytes(self) -> int:
        return sum(self._sizes.copy().values())

    def free_all_blocks(self) -> None:
        pass


class PinnedMemoryPool:
    def malloc(self, size: int) -> bytearray:
        return bytearray(size)

    def free_all_blocks(self) -> None:
        pass


@contextlib.contextmanager
def using_allocator(allocator: Callable[[int], object]) -> Iterator[None]:
    before, ALLOCATOR.malloc = ALLOCATOR.malloc, allocator
    try:
        yield
    finally:
        ALLOCATOR.malloc = before


def _properties(device: int) -> dict[str, object]:
    place = {"pciDomainID": 0, "pciBusID": device, "uuid": b""}
    return {"name": b"emulated GPU", "multiProcessorCount": 1, **place}


memory = SimpleNamespace(OutOfMemoryError=OutOfMemoryError)
runtime = SimpleNamespace(
    getDeviceProperties=_properties, memGetInfo=lambda: (_BYTES - COUNTS.allocated, _BYTES)
)
