"""Detailed phantoms for block matching, and the damage that real files come with."""

import functools

import nibabel
import numpy as np
from scipy import ndimage

import claire_py
from claire_py.geometry import homogeneous, move_points
from tests.support import bend, centred, smooth_noise, world_points

SOLID, PLANE = (48, 56, 44), (200, 180, 1)
CAVITY, CAVITY_RADIUS = np.array([20, -15, 0]), 16


@functools.cache
def _texture(seed, planar):
    shape = (420, 420, 1) if planar else (110, 110, 110)
    return np.tanh(smooth_noise(shape, 2.2, seed) + 0.7 * smooth_noise(shape, 6, seed + 100))


def tissue(points, seed=0):
    """A texture between 20 and 100 that goes on in all directions."""
    texture = _texture(seed, np.ptp(points[..., 2]) == 0)
    indices = np.moveaxis(points + (np.array(texture.shape) - 1) / 2, -1, 0)
    return 60 + 40 * ndimage.map_coordinates(texture, indices, order=1, mode="nearest")


def organ(points, seed=0):
    """The tissue within an ellipsoid."""
    return tissue(points, seed) * (np.linalg.norm(points / (20, 25, 18), axis=-1) < 1)


def in_a_skull(points, seed=0):
    """The organ, then a dark gap, and then a bright shell."""
    depth = np.linalg.norm(points / (20, 25, 18), axis=-1)
    return (
        organ(points, seed)
        + 130 * ((depth > 1.2) & (depth < 1.4))
        + 8 * (depth >= 1) * (depth <= 1.2)
    )


def bent(points):
    return 4 * bend(points / 4, 0.6)


def resected(data, points):
    return data * (np.linalg.norm(points - CAVITY, axis=-1) > CAVITY_RADIUS)


def picture(shape=SOLID, move=None, scene=organ, seed=0, change=None):
    """The voxel at x shows the scene at move · x. change(data, x) then spoils it."""
    affine = centred(shape, 1.0)
    points = world_points(shape, affine)
    data = scene(points if move is None else move_points(move, points), seed)
    data = data + (data > 0) * np.random.default_rng(move is None).normal(0, 1.5, data.shape)
    data = data if change is None else change(data, points)
    return nibabel.Nifti1Image(data.astype("f4"), affine)


def moved(move, shape=PLANE, **others):
    return picture(shape, scene=lambda points, seed: tissue(move(points), seed), **others)


def noisy(deviation, seed):
    return lambda data, _: data + np.random.default_rng(seed).normal(0, deviation, data.shape)


def section(size, seed=0, scale=1.0):
    """A disc of the tissue, bent by `size`."""
    points = world_points((150, 160), centred((150, 160), 1.0))
    data = tissue(bend(points, size), seed) * (np.linalg.norm(points, axis=-1) < 68)
    return nibabel.Nifti1Image(np.float32(data[..., 0]), centred((150, 160), scale))


def through_a_lens(data, points):
    """A round aperture, and light that fades towards it and from one side."""
    radius = np.linalg.norm(points, axis=-1) / 85
    return (150 + data) * (1 - 0.5 * radius**2 + points[..., 0] / 400) * (radius < 1)


def cropped(image, first, end):
    data = image.get_fdata(dtype="f4")[tuple(map(slice, first, end))]
    return nibabel.Nifti1Image(data, image.affine @ homogeneous(shift=first))


def shown(image):
    """Points of the world at which an image shows something."""
    return move_points(image.affine, np.argwhere(image.get_fdata() > 10)[::7])


def misses(result, move, points):
    return np.linalg.norm(result.apply_to_points(points, inverse=True) - move(points), axis=1)


def error(result, move, points):
    return misses(result, lambda x: move_points(move, x), points).mean()


def outcome(fixed, moving, **options):
    report = claire_py.register(fixed, moving, **options).report
    assert report["looks_aligned"] == (report["evidence"]["outcome"] == "aligned")
    return report["evidence"]["outcome"]
