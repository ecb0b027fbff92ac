"""Predicts each rank's peak memory, so that a run that cannot fit ends at once."""

import math

from claire_py.errors import InputError
from claire_py.runtime.allowance import bytes_text, memory_per_rank
from claire_py.runtime.dealing import CHUNK_BYTES, at_once
from claire_py.runtime.world import World

INTERPRETER = 350 << 20
# Bytes a voxel in single precision, rounded up from the peaks that the drivers print.
FILES, MAP, FIELD = 75, 90, 12
_GHOST_LAYERS = 6
_MOST_CARRIED_WHOLE = 1 << 23
SHARE_OF_A_NODE = 0.8
"""What is planned for, where we are free to choose. The system needs the rest."""


class TooLargeError(InputError):
    """It does not fit in memory as a whole."""


def predicted(voxels: float, per_voxel: int, ranks: int) -> int:
    """Ghost layers are a larger part of a thinner pencil."""
    width = max(voxels ** (1 / 3) / math.sqrt(ranks), 1)
    ghosts = 1 + 0.25 * ((1 + _GHOST_LAYERS / width) ** 2 - 1) * (ranks > 1)
    return INTERPRETER + int(voxels * per_voxel * ghosts / ranks)


def with_chunks(held: float, world: World) -> int:
    """Return the peak of a rank that holds so many bytes, and works on chunks."""
    return INTERPRETER + int(held) + at_once(world) * CHUNK_BYTES


def fits(world: World, voxels: float, per_voxel: int) -> bool:
    return predicted(voxels, per_voxel, world.size) <= memory_per_rank(world)


def rounded_up(size: float) -> str:
    """Return a size as --memory takes it, with room for the caches that grow with it."""
    return f"{math.ceil(1.1 * size / 2**20 / 50) * 50}M"


def streams(world: World, voxels: float) -> bool:
    """Tell whether an image is better carried chunk by chunk."""
    return voxels > _MOST_CARRIED_WHOLE or not fits(world, voxels, FILES)


def require_bytes(world: World, need: float, what: str, alternative: str = "") -> None:
    """For work of which more ranks would not take a share. need: on each of them."""
    if need > (have := memory_per_rank(world)):
        raise TooLargeError(
            f"{what} needs more than the {bytes_text(have)} of memory that each rank has; "
            f"allow at least {rounded_up(need)}{alternative}"
        )


def require(world: World, voxels: float, per_voxel: int, what: str, alternative: str = "") -> int:
    need, have = predicted(voxels, per_voxel, world.size), memory_per_rank(world)
    if need <= have:
        return need
    ranks = next((2**k for k in range(31) if predicted(voxels, per_voxel, 2**k) <= have), None)
    remedy = f"use {ranks} ranks with that much each" if ranks else "allow each rank more"
    raise TooLargeError(
        f"{what} needs about {need / 2**30:.1f} GiB of memory on each rank, and {have / 2**30:.1f} "
        "GiB "
        f"is allowed; {remedy}{alternative}"
    )
