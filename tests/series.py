"""Sections and films whose true maps are known."""

import functools

import numpy as np
from PIL import Image
from scipy import ndimage

import claire_py
from tests.support import smooth_noise

FILM = (72, 96)


@functools.cache
def _grain():
    return np.tanh(smooth_noise((40, 140, 140), (5, 2.5, 2.5), 3))


def specimen(x, y, number, growth=0.0):
    """A lopsided body, about 50 pixels wide, whose radius grows by `growth` in each section."""
    x, y = x / (1 + growth * number), y / (1 + growth * number)
    outline = 1 + 0.12 * np.cos(2 * (angle := np.arctan2(y, x))) + 0.08 * np.sin(3 * angle + 1)
    grain = ndimage.map_coordinates(
        _grain(), [np.full_like(x, number % 40), x + 70, y + 70], order=1
    )
    return (24 * outline - np.hypot(x, y) + 0.5).clip(0, 1) * (0.65 + 0.3 * grain)


class Mounted:
    """A section as it lies on its slide: turned, shifted and bent."""

    def __init__(self, number, bend=0.8, growth=0.0, face_down=False, finer=1):
        random = np.random.default_rng(number)
        self.shape, self.finer = 72 + int(growth * 900) + random.integers(0, 12, 2), finer
        cos, sin = np.cos(angle := random.uniform(0, 7) * (number > 0)), np.sin(angle)
        self._turn = np.array([[cos, -sin], [sin, cos]]) * (1, -1 if face_down else 1)
        self._centre, self._phases = (
            self.shape / 2 + random.uniform(-3, 3, 2),
            random.uniform(0, 7, 2),
        )
        self._bend, self._stain = bend, random.uniform(0.4, 1, 3)
        pixels = (np.moveaxis(np.indices(finer * self.shape), 0, -1) + 0.5) / finer - 0.5
        self.density = specimen(*np.moveaxis(self.in_specimen(pixels), -1, 0), number, growth)

    def in_specimen(self, pixels):
        bent = pixels + self._bend * np.sin(pixels[..., ::-1] / 14 + self._phases)
        return (bent - self._centre) @ self._turn.T

    def pixels_of(self, places):
        found = start = places @ self._turn + self._centre
        for _ in range(12):
            found = start - self._bend * np.sin(found[..., ::-1] / 14 + self._phases)
        return found

    def saved(self, path, spoil=lambda density: density):
        colours = 240 * np.exp(-1.5 * self._stain * spoil(self.density)[..., None])
        colours += np.random.default_rng(0).normal(0, 1.5, colours.shape)
        Image.fromarray(colours.clip(0, 255).astype("u1").swapaxes(0, 1)).save(path)
        return path

    def in_volume(self, result, places, pixel=1.0):
        """Return where a result puts these places of the specimen."""
        points = np.c_[-pixel * self.pixels_of(places), np.zeros(len(places))]
        return claire_py.load(result).apply_to_points(points)


PLACES = np.random.default_rng(0).uniform(-13, 13, (40, 2))


def swaying(number, size=1.5):
    """Return where in the still tissue each pixel of a frame lies."""
    phases = np.random.default_rng(number).uniform(0, 7, (2, 1, 1))
    return np.indices(FILM) + size * np.sin(np.indices(FILM)[::-1] / 16 + phases)


def film_of(truths, noise=20.0, change=lambda number, tissue: tissue):
    """Return frames, indexed t, y, x."""
    tissue, random = 500 + 100 * np.tanh(smooth_noise((128, 128), 2.5)), np.random.default_rng(1)
    return np.array(
        [
            ndimage.map_coordinates(change(number, tissue), truth, mode="grid-wrap")
            + random.normal(0, noise, FILM)
            for number, truth in enumerate(truths)
        ]
    )


def tissue_under(folder, truths):
    """Return, for each corrected frame, which tissue each of its inner pixels shows."""
    found = []
    for number, truth in enumerate(truths):
        warp = claire_py.load(folder / f"frames/{number}").warp.get_fdata().squeeze().T[::-1]
        places = (np.indices(FILM) + warp)[:, 10:-10, 10:-10]
        found.append(
            [ndimage.map_coordinates(part, places, order=1, mode="nearest") for part in truth]
        )
    return np.array(found)


def jitter(places):
    return np.linalg.norm(places - places.mean(0), axis=1).mean()
