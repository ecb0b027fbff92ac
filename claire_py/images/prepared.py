"""An input image made ready: intensities on a common scale, and which voxels count."""

import math
from dataclasses import dataclass, replace

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, Shape, move_points
from claire_py.images.blanks import with_zeros_around
from claire_py.images.fingerprints import SAMPLE, checksum_of, digest_of
from claire_py.images.intensities import normalised, window_for
from claire_py.images.outline import CONTRAST, row_ends
from claire_py.io.source import Source
from claire_py.kernels.backend import CPU, Backend
from claire_py.kernels.filters import Taps
from claire_py.kernels.fourier import fast_length
from claire_py.maps.mapping import regrid
from claire_py.runtime.world import World

_FEWEST_VOXELS = 4  # Of a mask: those that fix a pose.
# Room around the content, so that nothing wraps; more where the anatomy goes on beyond the image.
_MARGIN, _MARGIN_IF_CUT_OFF = 0.04, 0.05
_CUT_OFF = 0.02  # Of a face. Less is noise, and not anatomy that goes on.
_LEAST_CONTENT = 20  # Samples. Fewer say nothing of where the content is.
_ROOM_TO_FIT = 0.08  # Of the longest side, so that a linear fit sees the outline move.


@dataclass(frozen=True, eq=False)
class PreparedImage:
    """image: 0 at its darkest, 1 at the foreground's 99th percentile, and at most `peak`.
    mask: the user's, less the missing voxels. content: points that span what is not background.
    cut_off: the content reaches the image's faces. zero: what the file's 0 has become.
    """

    name: str
    image: Volume
    mask: Volume | None
    background: float
    peak: float
    zero: float
    content: Array
    cut_off: bool
    fingerprint: str
    checksum: str

    @property
    def grid(self) -> Grid:
        return self.image.grid

    @classmethod
    def of(
        cls, name: str, raw: Volume, mask_source: Source | None, backend: Backend = CPU
    ) -> "PreparedImage":
        """backend: gets the image and the mask, once the host has prepared them."""
        raw = raw.on(CPU)
        sample = raw.thinned(SAMPLE).local
        known = with_zeros_around(raw, sample)
        window = window_for(name, known, sample if known is raw else known.thinned(SAMPLE).local)
        image, valid, peak, zero = normalised(known, window)
        mask, lattice = None, image.thinned(SAMPLE)
        if mask_source is not None:
            mask = read_mask(mask_source, name, raw.grid, raw.world)
        faces = np.concatenate(
            [lattice.local.take([0, -1], axis).ravel() for axis in raw.grid.axes]
        )
        background = float(np.median(faces))
        filled = np.abs(lattice.local - background) > CONTRAST
        cut_off = any(
            filled.take(end, axis).mean() > _CUT_OFF for axis in raw.grid.axes for end in (0, -1)
        )
        if mask is not None and (chosen := mask.thinned(SAMPLE).local > 0).any():
            filled = chosen
        content = (
            row_ends(filled, lattice.grid) if filled.sum() > _LEAST_CONTENT else raw.grid.corners
        )
        names = digest_of(raw, mask, sample), checksum_of(raw, mask)
        if valid is not None:
            mask = valid if mask is None else mask.holding(mask.local * valid.local)
        return cls(name, image, mask, background, peak, zero, content, cut_off, *names).on(backend)

    def on(self, backend: Backend) -> "PreparedImage":
        return replace(self, image=self.image.on(backend), mask=self.mask and self.mask.on(backend))

    def box(self) -> tuple[Array, Array]:
        """Return the first and the end indices around the content."""
        low, high = index_box(self.grid, self.content, _ROOM_TO_FIT)
        return low.clip(0), np.minimum(high, self.grid.shape)

    def cropped(self) -> tuple[Volume, Volume | None]:
        """Return the image and the mask around the content."""
        low, high = self.box()
        return windowed(self.image, low, high - low), self.mask and windowed(
            self.mask, low, high - low
        )


def index_box(grid: Grid, points: Array, margin: float) -> tuple[Array, Array]:
    """Return the first and the end indices around the part of the points that is in the grid.

    margin: a fraction of the box's longest side, added all round.
    """
    indices = move_points(grid.to_index, points).clip(0, np.array(grid.shape) - 1)
    low, high = indices.min(0), indices.max(0)
    room = np.maximum(3, margin * ((high - low) * grid.spacing).max() / grid.spacing)
    room[0] *= not grid.planar
    return np.floor(low - room).astype(int), np.ceil(high + room).astype(int) + 1


def windowed(volume: Volume, first: Array, shape: Array, outside: float = 1.0) -> Volume:
    """Crop or pad on the same lattice. Padding is the edge times `outside`."""
    taps = []
    for start, length, n in zip(first, shape, volume.grid.shape, strict=True):
        indices = np.arange(start, start + length)[:, None]
        held = indices.clip(0, n - 1)
        taps.append(
            None if (start, length) == (0, n) else Taps(held, np.where(held == indices, 1, outside))
        )
    return volume.filtered(taps, volume.grid.window(first, shape))


def read_mask(source: Source, name: str, grid: Grid, world: World) -> Volume:
    mask = source.grey(world)
    mask = mask.holding((np.abs(mask.local) > 0).astype(np.float32))
    if world.max(bool(mask.local.any())) == 0:
        raise InputError(
            f"the mask {source.name} is empty; give one that is non-zero over the anatomy"
        )
    if not mask.grid.matches(grid):
        mask = regrid(mask, grid, order=0)
    if world.sum(float(mask.local.sum())) < _FEWEST_VOXELS:
        raise InputError(
            f"the mask {source.name} covers almost none of {name}; give one in the same space"
        )
    return mask


def reduced(prepared: PreparedImage, most: int, least: int = 0) -> tuple[Volume, Volume | None]:
    """Return means over boxes of voxels around the content, whole on every rank.

    The boxes hold whole voxels, unless that would leave fewer than `least` of them.
    """
    grid, (first, end) = prepared.grid, prepared.box()
    steps, size = np.ones(3, int), grid.finest_spacing
    while math.prod((end - first) // steps) > most:
        size += grid.finest_spacing / 4
        steps = np.clip(size // grid.spacing, 1, np.maximum(1, (end - first) // 4)).astype(int)
    while math.prod((end - first) // steps) < least and steps.max() > 1:
        size = 0.98 * (steps * grid.spacing)[steps > 1].max()
        steps = np.clip(size / grid.spacing, 1, steps)
    mask = prepared.mask and prepared.mask.averaged(steps, first, end)
    return prepared.image.averaged(steps, first, end), mask


def small_copy(prepared: PreparedImage, most: int, least: int = 0) -> PreparedImage:
    image, mask = reduced(prepared, most, least)
    return replace(prepared, image=image, mask=mask)


def periodic_box(grid: Grid, content: Array, cut_off: bool) -> tuple[Array, Array]:
    """Return the first index and the shape of the solver's grid around these points."""
    low, high = index_box(grid, content, _MARGIN_IF_CUT_OFF if cut_off else _MARGIN)
    shape = np.array([fast_length(int(n)) for n in high - low])
    return low - (shape - (high - low)) // 2, shape


def largest_box(grid: Grid) -> Shape:
    """Return the shape of the solver's grid, if the content fills the image."""
    return tuple(periodic_box(grid, grid.corners, True)[1].tolist())
