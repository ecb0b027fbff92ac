"""Real pairs with a known answer, and ways to make them hard. `hard_pairs.py` runs them."""

import functools
from dataclasses import dataclass, field, replace

import nibabel
import numpy as np
from common import DATA, foreground
from datasets import suite
from PIL import Image
from scipy import ndimage
from scoring import landmarks

import claire_py
from claire_py.geometry import homogeneous, move_points

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
# What the best affine fit to each retinal pair's landmarks leaves is added to this.
RETINA_SLACK = 2.0


@dataclass(frozen=True)
class Trial:
    """points, truth: matching points of the two images, or None if no map is right.
    tolerance: of their mean error.
    """

    name: str
    fixed: nibabel.Nifti1Image
    moving: nibabel.Nifti1Image
    points: np.ndarray | None = None
    truth: np.ndarray | None = None
    tolerance: float = 0.0
    options: dict = field(default_factory=dict)

    def swapped(self):
        return replace(
            self,
            name=f"{self.name}, swapped",
            fixed=self.moving,
            moving=self.fixed,
            points=self.truth,
            truth=self.points,
        )

    def changed(self, name, moving, kept=slice(None), **others):
        return replace(
            self,
            name=f"{self.name}: {name}",
            moving=moving,
            points=self.points[kept],
            truth=self.truth[kept],
            **others,
        )

    def displaced(self, matrix):
        """The moving image's header is wrong by this matrix."""
        moving = holding(self.moving, affine=matrix @ self.moving.affine)
        return replace(self, moving=moving, truth=move_points(matrix, self.truth))

    def indices(self):
        return move_points(np.linalg.inv(self.moving.affine), self.truth)


def holding(image, data=None, affine=None):
    data = image.get_fdata(dtype="f4") if data is None else np.asarray(data, "f4")
    return nibabel.Nifti1Image(data, image.affine if affine is None else affine)


@functools.cache
def scan(name, least=0.0):
    """Return an image in RAS order, with voxels averaged until they are nearly `least` long."""
    if not str(name).endswith(".gz"):
        grey = np.asarray(Image.open(DATA / name).convert("L"), "f4").T
        return nibabel.Nifti1Image(grey[..., None], LPS)
    image = nibabel.as_closest_canonical(nibabel.load(DATA / name))
    steps = np.maximum(1, np.rint(least / np.array(image.header.get_zooms()[:3]))).astype(int)
    shape, data = np.array(image.shape[:3]) // steps, image.get_fdata(dtype="f4")
    data = data[tuple(map(slice, shape * steps))].reshape(np.c_[shape, steps].ravel())
    affine = image.affine @ homogeneous(np.diag(steps), (steps - 1) / 2)
    return nibabel.Nifti1Image(data.mean((1, 3, 5)), affine)


def with_landmarks(name, pair, slack):
    """The tolerance is what the best affine map leaves, plus `slack`."""
    points, truth = landmarks(pair)
    rows = np.c_[points, np.ones(len(points))]
    least = np.linalg.norm(rows @ np.linalg.lstsq(rows, truth)[0] - truth, axis=1).mean()
    images = scan(pair.fixed), scan(pair.moving)
    return Trial(name, *images, points, truth, least + slack)


def retinas():
    return [with_landmarks(*named, RETINA_SLACK) for named in suite("retina").items()]


def by_whole_scans(name, fixed, moving, stages, tolerance):
    """The answer is the map between the undamaged scans, whose headers are first put right."""
    images = scan(fixed, 2.0), scan(moving, 2.0)
    start = claire_py.register(*images, stages="global,rigid").affine
    moving = holding(images[1], affine=np.linalg.inv(start) @ images[1].affine)
    points = foreground(images[0], 7)
    truth = claire_py.register(images[0], moving, stages=stages).apply_to_points(
        points, inverse=True
    )
    indices = move_points(np.linalg.inv(moving.affine), truth).T
    data = moving.get_fdata()
    seen = ndimage.map_coordinates(data, indices, order=1) > 0.15 * np.percentile(data, 99)
    return Trial(name, images[0], moving, points[seen], truth[seen], tolerance)


@functools.cache
def volumes():
    """One head in two contrasts, twice; two whole heads; and two stripped brains."""
    return [
        by_whole_scans(*row)
        for row in (
            (
                "T1, PD",
                "multimodal/t1_pd/chris_t1.nii.gz",
                "multimodal/t1_pd/chris_PD.nii.gz",
                "rigid",
                3,
            ),
            (
                "T1, FLAIR",
                "head_t1_flair/s04_t1.nii.gz",
                "head_t1_flair/s04_flair.nii.gz",
                "rigid",
                4,
            ),
            ("two heads", "head_ixi/IXI213_t1.nii.gz", "head_ixi/IXI217_t1.nii.gz", None, 5),
            ("two brains", "mindboggle/s02_t1.nii.gz", "mindboggle/s03_t1.nii.gz", None, 5),
        )
    ]


def turned(trial, degrees, fill=0):
    """Turn the moving picture on a larger canvas, as an image editor does."""
    picture = Image.fromarray(trial.moving.get_fdata(dtype="f4")[..., 0].T)
    chunked = picture.rotate(degrees, Image.Resampling.BICUBIC, expand=True, fillcolor=fill)
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    old, new = (-np.r_[np.array(p.size) - 1, 0] / 2 for p in (picture, chunked))
    truth = (trial.truth - old) @ np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]]) + new
    moving = holding(trial.moving, np.asarray(chunked).T[..., None])
    return replace(trial, name=f"{trial.name}: {degrees:.0f}°", moving=moving, truth=truth)


def cropped(trial, name, first, end):
    first, end, at = np.rint(first).astype(int).clip(0), np.rint(end).astype(int), trial.indices()
    data = trial.moving.get_fdata()[tuple(map(slice, first, end))]
    moving = holding(trial.moving, data, trial.moving.affine @ homogeneous(shift=first))
    return trial.changed(name, moving, ((at > first - 0.5) & (at < end - 0.5)).all(1))


def blanked(trial, name, shown):
    """shown(indices): which places of the moving image stay; the rest becomes zero."""
    nodes = np.moveaxis(np.indices(trial.moving.shape), 0, -1)
    moving = holding(trial.moving, trial.moving.get_fdata() * shown(nodes))
    return trial.changed(name, moving, shown(trial.indices()))


def partial_views(trial):
    shape, middle = np.array(trial.moving.shape), trial.indices().mean(0)
    size = np.array(trial.moving.header.get_zooms())
    top = round(middle[2] + 16 / size[2])
    yield cropped(trial, "slab", (0, 0, top - 10 / size[2]), (*shape[:2], top + 14 / size[2]))
    yield cropped(
        trial,
        "coronal slab",
        (0, middle[1] - 50 / size[1], 0),
        (shape[0], middle[1] - 20 / size[1], shape[2]),
    )
    yield cropped(trial, "three slices", (0, 0, top), (*shape[:2], top + 3))
    yield cropped(trial, "block", middle + (-50, -25, -5) / size, middle + (0, 25, 45) / size)
    yield blanked(trial, "hemisphere", lambda x: x[..., 0] < middle[0])
    yield blanked(
        trial,
        "aperture",
        lambda x: np.linalg.norm(((x - middle) * size - (10, 15, 0))[..., :2], axis=-1) < 45,
    )
    yield blanked(
        trial,
        "oblique slab in zeros",
        lambda x: np.abs((x - middle) * size @ (0.2, 0.4, 0.9) - 15) < 18,
    )
    moving = trial.moving
    data = np.pad(
        moving.get_fdata() + 0.1 * moving.get_fdata().max(), [(40, 10), (5, 30), (20, 20)]
    )
    yield trial.changed(
        "zeros around", holding(moving, data, moving.affine @ homogeneous(shift=(-40, -5, -20)))
    )


def odd_intensities(trial):
    data, random = trial.moving.get_fdata(), np.random.default_rng(0)
    top, dice = np.percentile(data, 99), random.random(data.shape)
    nodes = (np.moveaxis(np.indices(data.shape), 0, -1) - trial.indices().mean(0)) / max(data.shape)
    radius = np.linalg.norm(nodes - (0.1, 0.05, 0), axis=-1)
    for name, spoiled in {
        "hot specks": np.where(dice < 0.01, 1e4 * top, data),
        "specks of any heat": np.where(dice < 0.005, top * 1000 ** random.random(data.shape), data),
        "dark specks": np.where(dice < 0.005, -1e3 * top, data),
        "hot lump": np.where(radius < 0.07, 100 * top, data),
        "dark lump": np.where(radius < 0.07, -30 * top, data),
        "hot glow": data + 60 * top * np.exp(-((radius / 0.035) ** 2)),
        "100-fold fall-off": data
        * 100 ** (nodes[..., 1] / np.ptp(trial.indices()[:, 1]) * max(data.shape)),
    }.items():
        yield trial.changed(name, holding(trial.moving, spoiled))
