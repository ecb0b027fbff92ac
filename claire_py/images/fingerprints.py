"""Short names for an image's content, which are the same on any number of ranks."""

import hashlib

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import Array
from claire_py.kernels.backend import to_host

SAMPLE = 400_000
"""So many voxels stand for an image in its statistics. Stored digests depend on it."""


def digest_of(image: Volume, mask: Volume | None = None, sample: Array | None = None) -> str:
    """Stored runs of every format have it. It misses a change that keeps the sum of the voxels."""
    sample = image.thinned(SAMPLE).local if sample is None else sample
    digest = hashlib.sha256(sample.tobytes() + image.grid.affine.round(9).tobytes())
    for volume in filter(None, (image, mask)):
        total = np.array([volume.local.view(np.uint32).sum(dtype=np.uint64)])
        digest.update(image.world.sum(total).tobytes())
    return digest.hexdigest()[:16]


def checksum_of(*volumes: Volume | None) -> str:
    """Add up the voxels' bits, each times a number that depends on its place."""
    digest = hashlib.sha256()
    for volume in filter(None, volumes):
        local = to_host(volume.local)
        bits = local.view(f"u{local.itemsize}")
        for axis in (2, 1, 0):
            numbers = hashlib.shake_128(bytes([axis])).digest(8 * volume.grid.shape[axis])
            weights = np.frombuffer(numbers, "<u8")[volume.layout.box[axis]] | np.uint64(1)
            bits = np.einsum("...i,i->...", bits, weights, dtype=np.uint64)
        digest.update(volume.world.sum(np.atleast_1d(bits)).tobytes())
    return digest.hexdigest()[:16]
