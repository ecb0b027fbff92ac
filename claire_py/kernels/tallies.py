"""The votes of blocks for places, and their tallies under each way to lay the blocks out."""

from collections.abc import Callable

import numpy as np

from claire_py.geometry import Array, Shape, last_axes
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.blocks import FLAT, energy
from claire_py.kernels.jit import inlined, kernel
from claire_py.kernels.lanes import WIDTH, Lanes, anywhere, load, scratch, stash, store, zeros

_GROUP = 4  # Voters that share each load of the image.
_GROUP_SUMS = _GROUP * WIDTH
_ALL_SUMS = 4 * _GROUP_SUMS


@twinned
def energies(edges: Array, shade: Array, trusted: Array) -> Array:
    """Return the squared lengths of the edges and of the shade, and the weight."""
    return np.concatenate([energy(edges), energy(shade), trusted])


@inlined
def _products(
    voters: Array, first: int, offsets: Array, image: Array, at: int
) -> tuple[Lanes, ...]:
    """Return those of four voters at the even places of a run, and then at the odd ones."""
    e0 = e1 = e2 = e3 = o0 = o1 = o2 = o3 = zeros(image)
    for t in range(len(offsets)):
        even, odd = load(image, at + offsets[t, 0], WIDTH), load(image, at + offsets[t, 1], WIDTH)
        w0, w1 = voters[first, t, 0], voters[first, t, 1]
        w2, w3 = voters[first, t, 2], voters[first, t, 3]
        e0, e1, e2, e3 = e0 + w0 * even, e1 + w1 * even, e2 + w2 * even, e3 + w3 * even
        o0, o1, o2, o3 = o0 + w0 * odd, o1 + w1 * odd, o2 + w2 * odd, o3 + w3 * odd
    return e0, e1, e2, e3, o0, o1, o2, o3


@kernel
def voting(
    start: int,
    stop: int,
    voters: tuple[Array, Array],
    offsets: tuple[Array, Array],
    image: tuple[Array, Array],
    scales: Array,
    rows: Array,
    sharpness: float,
    out: Array,
) -> None:
    """A task is four voters and a row of districts. rows: where their rows of places begin.

    Every row of `image` and `scales` has its even columns first, so that lanes are districts.
    """
    length, half, part_size = out.shape[2], scales.shape[3] // 2, scales[0].size
    sums, best = scratch(out, _ALL_SUMS), scratch(out, _GROUP_SUMS)
    for task in range(start, stop):
        group, row = task // len(rows), task % len(rows)
        for k in range(0, length, WIDTH):
            floor = zeros(out) - 9
            stash(best, 0, (floor, floor, floor, floor))
            for first in rows[row]:
                at = first + k
                covered = anywhere(load(scales, at, WIDTH) + load(scales, at + half, WIDTH))
                for part in range(2 if covered else 0):
                    found = _products(voters[part], group, offsets[part], image[part], at)
                    stash(sums, 2 * part * _GROUP_SUMS, found)
                for place in range(2 * _GROUP):
                    alike, to, here = (
                        zeros(out),
                        place % _GROUP * WIDTH,
                        at + place // _GROUP * half,
                    )
                    if covered:
                        shade = load(sums, 2 * _GROUP_SUMS + place * WIDTH, WIDTH)
                        shade *= load(scales, part_size + here, WIDTH)
                        edges = load(sums, place * WIDTH, WIDTH) * load(scales, here, WIDTH)
                        alike = edges + shade * shade
                    store(best, to, WIDTH, max(alike, load(best, to, WIDTH)))
            for voter in range(_GROUP):
                to = ((group * _GROUP + voter) * len(rows) + row) * length + k
                store(out, to, length - k, sharpness * load(best, voter * WIDTH, WIDTH))


def _unzipped(channels: Array, shape: Shape) -> Array:
    """Return channels with each row's even columns first, and its odd ones from the middle on."""
    out, (_, n0, n1, n2) = np.zeros((len(channels), *shape), np.float32), channels.shape
    out[:, :n0, :n1, : (n2 + 1) // 2] = channels[..., ::2]
    out[:, :n0, :n1, shape[2] // 2 :][..., : n2 // 2] = channels[..., 1::2]
    return out


def _in_groups(voters: Array) -> Array:
    padded = np.zeros((-(-len(voters) // _GROUP) * _GROUP, voters[0].size), np.float32)
    padded[: len(voters)] = voters.reshape(len(voters), -1)
    return np.ascontiguousarray(padded.reshape(-1, _GROUP, padded.shape[1]).swapaxes(1, 2))


def _offsets(block: Shape, shape: Shape) -> Array:
    """Return where each voxel of a block lies in an unzipped image, at an even and an odd place."""
    channel, i, j, k = np.indices(block).reshape(4, -1, 1)
    column, odd = np.divmod(k + np.arange(2), 2)
    return ((channel * shape[0] + i) * shape[1] + j) * shape[2] + odd * (shape[2] // 2) + column


@twinned
def district_odds(
    image: tuple[Array, Array],
    voters: tuple[Array, Array],
    boxes: Array,
    least_cover: float,
    steps: Array,
    sharpness: float,
) -> tuple[Array, Array]:
    """Return the odds of each voter's likeliest place in each district, and which are covered.

    image, voters: their edges and their shades. The voters are on the host.
    boxes: the sums of `energies` at each place. steps: the sides of a district, 2 along the rows.
    """
    (n0, n1, n2), (d0, d1, d2) = image[0].shape[1:], (boxes.shape[1:] // steps).tolist()
    shape, covered = (n0, n1, 2 * (n2 // 2 + WIDTH + 1)), boxes[2:] > least_cover
    i, j = (
        np.arange(n * step).reshape(n, step) for n, step in zip((d0, d1), steps[:2], strict=True)
    )
    rows = ((i[:, None, :, None] * n1 + j[None, :, None, :]) * shape[2]).reshape(d0 * d1, -1)
    groups = _in_groups(voters[0]), _in_groups(voters[1])
    out = np.empty((len(groups[0]) * _GROUP, d0 * d1, d2), np.float32)
    threads.share(
        voting,
        len(groups[0]) * len(rows),
        (groups[0].size + groups[1].size) * covered.size // 64,
        groups,
        tuple(_offsets(part.shape[1:], shape) for part in voters),
        tuple(_unzipped(part, shape) for part in image),
        _unzipped(covered / np.sqrt(boxes[:2] + np.float32(FLAT)), shape),
        rows,
        float(sharpness),
        out,
    )
    districts = covered[0, : i.size, : j.size, : 2 * d2].reshape(d0, -1, d1, j.shape[1], d2, 2)
    pooled = np.logical_or.reduce(np.logical_or.reduce(districts, 1), 2)
    odds = np.exp(out, out=out)[: len(voters[0])].reshape(-1, d0, d1, d2)
    return odds, (pooled[None, ..., 0] | pooled[None, ..., 1]).astype(np.float32)


@twinned
def cast_votes(odds: Array, covered: Array) -> Array:
    """Turn each voter's odds into log odds less their mean, so that chance sums to 0."""

    shares = covered.ravel() / max(1.0, float(covered.sum()))

    def mean() -> Array:
        return (odds.reshape(len(odds), -1) @ shares).reshape(-1, 1, 1, 1)

    odds *= 1 / (mean() + 1e-6)
    odds += 1
    np.log(odds, out=odds)
    odds -= mean()
    odds *= covered
    return odds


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


@twinned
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


@twinned
def leaders(tallies: Array) -> tuple[Array, Callable[[Shape], int]]:
    """Return, on the host, the greatest tally of each place, and what tells its layout."""
    return tallies.max(0), lambda place: int(tallies[last_axes(*place)].argmax())
