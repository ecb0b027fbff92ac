"""Fills the ghost layers that come from a block itself."""

import math

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.jit import kernel
from claire_py.kernels.lanes import WIDTH, load, store
from claire_py.kernels.rows import component_size, row_start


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


@kernel
def row_copies(
    start: int, stop: int, block: Array, sources: Array, targets: Array, padded: Array
) -> None:
    shape = block.shape[1:]
    rows, length, margin = shape[0] * shape[1], shape[2], (padded.shape[3] - shape[2]) // 2
    for number in range(start, stop):
        component, row = divmod(number, rows)
        at, to = number * length, component * component_size(padded) + row_start(padded, shape, row)
        for k in range(0, length, WIDTH):
            store(padded, to + k, length - k, load(block, at + k, length - k))
        for n in range(len(sources)):
            store(padded, to - margin + targets[n], 1, load(block, at - margin + sources[n], 1))


def copy_rows(block: Array, sources: Array, targets: Array, padded: Array) -> None:
    """Copy components into a padded block, and fill each row's ghosts while it is at hand."""
    rows = math.prod(block.shape[:3])
    threads.share(row_copies, rows, block.size // 2, block, sources, targets, padded)


def copy_planes(block: Array, axis: int, sources: Array, targets: Array) -> None:
    """Copy whole planes across `axis` from one set of indices to another."""
    outer, inner = math.prod(block.shape[:axis]), math.prod(block.shape[axis + 1 :])
    slabs = block.reshape((outer, block.shape[axis], inner), copy=False)
    # Even one element costs a cache line.
    work = outer * len(sources) * max(inner, WIDTH)
    threads.share(ghost_copies, outer, work, slabs, sources, targets)
