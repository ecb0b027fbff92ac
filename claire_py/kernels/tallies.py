"""The votes of blocks for places, and their tallies under each way to lay the blocks out."""

from collections.abc import Callable

import numpy as np

from claire_py.geometry import Array, Shape, last_axes
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.blocks import FLAT, energy
from claire_py.kernels.jit import inlined, kernel
from claire_py.kernels.lanes import WIDTH, Lanes, anywhere, load, scratch, stash, store, tail, zeros
from claire_py.kernels.workspace import aligned

_PLACES = 8  # Sums in flight at once, which hides the latency of each addition.
_ALL_SUMS, _TWO_DISTRICTS = 2 * _PLACES * WIDTH, 2 * WIDTH
_STRIP = 2048  # Tallies, which stay in the nearest cache.


@twinned
def energies(edges: Array, shade: Array, trusted: Array) -> Array:
    """Return the squared lengths of the edges and of the shade, and the weight."""
    return np.concatenate([energy(edges), energy(shade), trusted])


@inlined
def _products(
    voters: Array, group: int, offsets: Array, image: Array, at: int, step: int
) -> tuple[Lanes, ...]:
    """Return those of a group of voters at two rows of four places, district by district."""
    a = b = c = d = e = f = g = h = zeros(image)
    for t in range(len(offsets)):
        weights = load(voters, (group * len(offsets) + t) * WIDTH, WIDTH)
        upper, lower = tail(image, at + offsets[t]), tail(image, at + offsets[t] + step)
        a, b = a + weights * upper[0], b + weights * upper[1]
        c, d = c + weights * lower[0], d + weights * lower[1]
        e, f = e + weights * upper[2], f + weights * upper[3]
        g, h = g + weights * lower[2], h + weights * lower[3]
    return a, b, c, d, e, f, g, h


@kernel
def voting(
    start: int,
    stop: int,
    voters: tuple[Array, Array],
    offsets: tuple[Array, Array],
    image: tuple[Array, Array],
    scales: Array,
    depth: int,
    sharpness: float,
    out: Array,
) -> None:
    """A task is a row of districts for one group of voters, which are the lanes.

    scales: of the edges and the shade at each place, laid out as the image. depth: of a district.
    """
    (count, d0, d1, d2), (_, _, n1, n2) = out.shape, scales.shape
    sums, best = scratch(out, _ALL_SUMS), scratch(out, _TWO_DISTRICTS)
    for task in range(start, stop):
        group, i, j = task // (d0 * d1), task // d1 % d0, task % d1
        for k in range(0, d2, 2):
            stash(best, 0, (zeros(out) - np.inf, zeros(out) - np.inf))
            for plane in range(i * depth, (i + 1) * depth):
                at = (plane * n1 + 2 * j) * n2 + 2 * k
                covered = anywhere(load(scales, at, 4) + load(scales, at + n2, 4))
                for part in range(2 if covered else 0):
                    found = _products(voters[part], group, offsets[part], image[part], at, n2)
                    stash(sums, part * _PLACES * WIDTH, found)
                for place in range(_PLACES):
                    row, column = 2 * j + place // 2 % 2, 2 * (k + place // 4) + place % 2
                    alike, to = zeros(out), place // 4 * WIDTH
                    if covered:
                        shade = load(sums, (_PLACES + place) * WIDTH, WIDTH)
                        shade *= scales[1, plane, row, column]
                        alike = load(sums, place * WIDTH, WIDTH) * scales[0, plane, row, column]
                        alike += shade * shade
                    store(best, to, WIDTH, max(alike, load(best, to, WIDTH)))
            for district in range(min(2, d2 - k)):
                for lane in range(min(WIDTH, count - group * WIDTH)):
                    value = sharpness * best[district * WIDTH + lane]
                    out[group * WIDTH + lane, i, j, k + district] = value


def _within(channels: Array, shape: Shape) -> Array:
    out = np.zeros((len(channels), *shape), np.float32)
    out[last_axes(*map(slice, channels.shape[1:]))] = channels
    return out


def _in_groups(voters: Array) -> Array:
    padded = np.zeros((-(-len(voters) // WIDTH) * WIDTH, voters[0].size), np.float32)
    padded[: len(voters)] = voters.reshape(len(voters), -1)
    return padded.reshape(-1, WIDTH, padded.shape[1]).swapaxes(1, 2).ravel()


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
    boxes: the sums of `energies` at each place. steps: the sides of a district: 1 or 2, 2, and 2.
    """
    (n0, n1, n2), (d0, d1, d2) = image[0].shape[1:], (boxes.shape[1:] // steps).tolist()
    shape, covered = (n0, n1, n2 + 2), boxes[2] > least_cover  # Rows end in pairs of districts.
    offsets = (np.indices(part.shape[1:]).reshape(4, -1).T for part in voters)
    strides = np.cumprod((1, *shape[::-1]))[::-1]
    out = np.empty((len(voters[0]), d0, d1, d2), np.float32)
    threads.share(
        voting,
        -(-len(out) // WIDTH) * d0 * d1,
        (voters[0].size + voters[1].size) * covered.size // 64,
        tuple(map(_in_groups, voters)),
        tuple(indices @ strides for indices in offsets),
        tuple(_within(part, shape).ravel() for part in image),
        _within(covered / np.sqrt(boxes[:2] + np.float32(FLAT)), shape),
        int(steps[0]),
        float(sharpness),
        out,
    )
    pooled = np.zeros((1, d0, d1, d2), bool)
    for first in np.ndindex(*steps):
        pooled |= covered[tuple(map(slice, first, out.shape[1:] * steps, steps))]
    return np.exp(out, out=out), pooled.astype(np.float32)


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
    start: int, stop: int, images: Array, shifts: Array, pitch: int, out: Array
) -> None:
    """A task is a strip of a plane, in one layout. Both arrays' planes are flat, with one `pitch`
    from row to row, and those of the images have WIDTH zeros at each end.
    """
    (count, n0, room), (layouts, w0, size) = images.shape, out.shape
    strips = -(-size // _STRIP)
    for task in range(start, stop):
        (i, strip), layout = divmod(task // layouts, strips), task % layouts
        first = strip * _STRIP
        to, end = (layout * w0 + i) * size, min(size, first + _STRIP)
        for image in range(count):
            plane = i + shifts[layout, image, 0]
            if 0 <= plane < n0:
                shift = shifts[layout, image, 1] * pitch + shifts[layout, image, 2]
                at, low = (image * n0 + plane) * room + WIDTH + shift, -shift // WIDTH * WIDTH
                for k in range(max(first, low), min(end, room - 2 * WIDTH - shift), WIDTH):
                    total = load(out, to + k, WIDTH) + load(images, at + k, WIDTH)
                    store(out, to + k, WIDTH, total)


@twinned
def shifted_sums(images: Array, shifts: Array, window: Shape) -> Array:
    """Return Σ images[i] at x + shifts[layout, i], for each x of the window and each layout.

    images: (count, n0, n1, n2), taken as 0 outside. shifts: (layouts, count, 3).
    """
    (count, n0, n1, n2), (w0, w1, w2) = images.shape, map(int, window)
    # Zeros end each row, so that no shift reaches from one into the next.
    pitch = int(max(n2 - shifts[..., 2].min(initial=0), w2 + shifts[..., 2].max(initial=0)))
    padded = np.zeros((count, n0, n1 * pitch + 2 * WIDTH), np.float32)
    padded[..., WIDTH:-WIDTH].reshape(count, n0, n1, pitch)[..., :n2] = images
    size = -(-w1 * pitch // WIDTH) * WIDTH
    out = aligned((len(shifts), w0, size), np.float32)
    tasks, shifts = len(out) * w0 * -(-size // _STRIP), np.ascontiguousarray(shifts, np.int64)
    threads.share(add_shifted, tasks, len(out) * padded.size // 32, padded, shifts, pitch, out)
    return out[..., : w1 * pitch].reshape(len(shifts), w0, w1, pitch)[..., :w2]


@twinned
def leaders(tallies: Array) -> tuple[Array, Callable[[Shape], int]]:
    """Return, on the host, the greatest tally of each place, and what tells its layout."""
    return tallies.max(0), lambda place: int(tallies[last_axes(*place)].argmax())
