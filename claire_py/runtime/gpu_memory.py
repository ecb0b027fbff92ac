"""Predicts the peak memory of each rank's GPU. On the CPU, everything here fits."""

import math

from claire_py.kernels.backend import Backend
from claire_py.kernels.cuda.gpu import Gpu
from claire_py.runtime.allowance import bytes_text
from claire_py.runtime.memory import TooLargeError
from claire_py.runtime.world import World

BESIDE = 48 << 20
"""For the small images of block matching, and for tables."""

# Bytes a voxel, rounded up from the peaks that drivers/gpu.py prints.
FILES, MAP = 80, 60
_IMAGES = 16
_GHOST_LAYERS = 6
_MOST_VOXELS = 3 << 29  # Kernels index a component, with its ghost layers, in 32 bits.


class TooLargeForGpuError(TooLargeError):
    """It does not fit on the GPU as a whole."""


def _share(voxels: float, ranks: int) -> float:
    """Return a rank's voxels. Ghost layers are a larger part of a thinner slab."""
    planes = max(voxels ** (1 / 3) / ranks, 1)
    return voxels / ranks * (1 + 0.5 * _GHOST_LAYERS / planes * (ranks > 1))


def most_voxels(backend: Backend, per_voxel: int, held: float = 0) -> float:
    """Return how many fit on one rank, beside so many bytes."""
    if not isinstance(backend, Gpu):
        return math.inf
    return (backend.room - BESIDE - held) / per_voxel


def predicted(voxels: float, per_voxel: int, ranks: int) -> int:
    return BESIDE + int(_share(voxels, ranks) * per_voxel)


def with_images(solved: int, laid: int, per_voxel: int) -> float:
    """Return how many voxels a solve counts as, whose images are laid on a finer grid."""
    return max(solved + (laid - solved) * _IMAGES / per_voxel, laid * FILES / per_voxel)


def fits(backend: Backend, world: World, voxels: float, per_voxel: int) -> bool:
    if not isinstance(backend, Gpu):
        return True
    return _share(voxels, world.size) <= min(most_voxels(backend, per_voxel), _MOST_VOXELS)


def room_text(backend: Backend) -> str:
    assert isinstance(backend, Gpu)
    return f"the GPU has {bytes_text(backend.room)} for this rank"


def require(
    backend: Backend, world: World, voxels: float, per_voxel: int, what: str, alternative: str = ""
) -> int | None:
    """Return the predicted peak, if there is a GPU."""
    if not isinstance(backend, Gpu):
        return None
    need = predicted(voxels, per_voxel, world.size)
    if not fits(backend, world, voxels, per_voxel):
        raise TooLargeForGpuError(
            f"{what} needs about {bytes_text(need)}, and {room_text(backend)}; "
            f"use more GPUs, or --device cpu{alternative}"
        )
    return need
