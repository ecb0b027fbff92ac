"""Fills the ghost layers that come from a pencil itself, along all axes in one launch."""

from claire_py.geometry import Array
from claire_py.kernels.cuda.launching import Kernel
from claire_py.kernels.ghosts import Rim

_PAD = Kernel("arrays", "pad")
_EDGES = ("wrap", "mirror", "clamp")


def fill(padded: Array, rim: Rim) -> None:
    if (inner := rim.inner(padded)).size:
        _PAD.over(padded.shape, inner, _EDGES.index(rim.edge), rim.first, True, padded)


def pad(local: Array, rim: Rim, padded: Array) -> None:
    if local.size:
        local = local.astype(padded.dtype, copy=False)
        _PAD.over(padded.shape, local, _EDGES.index(rim.edge), rim.first, False, padded)
