"""Fills the ghost layers that come from a block itself."""

import math

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.jit import kernel
from claire_py.kernels.lanes import WIDTH, load, store


@kernel
def ghost_copies(start: int, stop: int, block: Array, sources: Array, targets: Array) -> None:
    """Copy along axis 1 of an (outer, length, inner) array."""
    _, length, inner = block.shape
    for slab in range(start, stop):
        for n in range(len(sources)):
            at, to = (slab * length + sources[n]) * inner, (slab * length + targets[n]) * inner
            if inner == 1:
                block[slab, targets[n], 0] = block[slab, sources[n], 0]
                continue
            for k in range(0, inner, WIDTH):
                store(block, to + k, inner - k, load(block, at + k, inner - k))


def copy_planes(block: Array, axis: int, sources: Array, targets: Array) -> None:
    """Copy whole planes across `axis` from one set of indices to another."""
    outer, inner = math.prod(block.shape[:axis]), math.prod(block.shape[axis + 1 :])
    slabs = block.reshape((outer, block.shape[axis], inner), copy=False)
    # Even one element costs a cache line.
    work = outer * len(sources) * max(inner, WIDTH)
    threads.share(ghost_copies, outer, work, slabs, sources, targets)
