"""Adds up images, each shifted by its own whole number of voxels."""

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels import threads
from claire_py.kernels.jit import kernel
from claire_py.kernels.lanes import WIDTH, load, store


@kernel
def add_shifted(
    start: int, stop: int, images: Array, shape: Shape, shifts: Array, out: Array, window: Shape
) -> None:
    """images and out are flat."""
    (n0, n1, n2), (w0, w1, w2) = shape, window
    for layout in range(start, stop):
        for image in range(shifts.shape[1]):
            s0, s1, s2 = (
                shifts[layout, image, 0],
                shifts[layout, image, 1],
                shifts[layout, image, 2],
            )
            end = min(w2, n2 - s2)
            for i in range(max(0, -s0), min(w0, n0 - s0)):
                for j in range(max(0, -s1), min(w1, n1 - s1)):
                    at = ((image * n0 + i + s0) * n1 + j + s1) * n2 + s2
                    to = ((layout * w0 + i) * w1 + j) * w2
                    for k in range(max(0, -s2), end, WIDTH):
                        count = min(WIDTH, end - k)
                        total = load(out, to + k, count) + load(images, at + k, count)
                        store(out, to + k, count, total)


def shifted_sums(images: Array, shifts: Array, window: Shape) -> Array:
    """Return Σ images[i] at x + shifts[layout, i], for each x of the window and each layout.

    images: (count, n0, n1, n2), taken as 0 outside. shifts: (layouts, count, 3).
    """
    out = np.zeros((len(shifts), *window), np.float32)
    flat = np.ascontiguousarray(images, np.float32).ravel()
    shifts, window = np.ascontiguousarray(shifts, np.int64), tuple(map(int, window))
    arguments = (flat, images.shape[1:], shifts, out.reshape(-1), window)
    threads.share(add_shifted, len(shifts), len(shifts) * images.size // 16, *arguments)
    return out
