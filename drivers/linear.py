"""The linear stages: the experiments of Thévenaz and Unser, other contrasts, and the peers."""

import nibabel
import numpy as np
from common import (
    DATA,
    centre_of,
    experiments,
    foreground,
    mean_apart,
    moved,
    ours,
    random_motion,
    row,
    table,
)
from datasets import LUNG, MINDBOGGLE
from peers import as_field
from peers import matrix as peer_matrix
from scipy import ndimage
from scipy.spatial.transform import Rotation
from scoring import score

import claire_py
from claire_py.fields.pyramid import pyramid
from claire_py.fields.volume import Volume
from claire_py.geometry import Grid, about, homogeneous
from claire_py.linear.descent import descend
from claire_py.linear.measures import Measure
from claire_py.runtime.world import ALONE


def protocol(trials, decibels=None):
    """Yield a textured image, itself moved with its grey levels folded, and the true matrix."""
    random = np.random.default_rng(0)
    texture = sum(
        s * ndimage.gaussian_filter(random.normal(size=(256, 256)), s, mode="wrap")
        for s in (1.5, 3, 6, 12)
    )
    texture = (texture - texture.min()) / np.ptp(texture)
    for _ in range(trials):
        turn = Rotation.from_euler("z", random.uniform(-5, 5), degrees=True).as_matrix()
        matrix = homogeneous(shift=[*random.uniform(-2.5, 2.5, 2), 0]) @ about(
            np.array([127.5, 127.5, 0]), turn
        )
        fixed = ndimage.affine_transform(
            texture, matrix[:2, :2], matrix[:2, 3], order=5, mode="mirror"
        )
        images = [fixed, (1 - np.cos(2 * np.pi * texture)) / 2]
        if decibels is not None:
            images = [
                image + random.normal(0, image.std() * 10 ** (-decibels / 20), image.shape)
                for image in images
            ]
        yield *images, matrix


PIXELS = np.c_[np.indices((256, 256))[:, ::8, ::8].reshape(2, -1).T, np.zeros(1024)]


def noise(trials=100):
    """TRIALS: the warping index of the whole command against noise."""
    table("Signal to noise, dB", "Mean warping index, px", "Worst")
    for decibels in (None, 10, 0):
        errors = [
            mean_apart(
                claire_py.register(fixed, moving, stages="rigid", metric="mi").affine,
                matrix,
                PIXELS,
            )
            for fixed, moving, matrix in protocol(trials, decibels)
        ]
        row("no noise" if decibels is None else decibels, float(np.mean(errors)), max(errors))


def pyramid_and_bins(trials=20):
    """TRIALS: the warping index at 10 dB against pyramid depth and grey levels."""
    grid = Grid((1, 256, 256), np.eye(4)[[2, 1, 0, 3]])
    table("Levels", "Grey levels", "Mean warping index, px")
    for depth, bins in [(d, None) for d in (1, 2, 3, 4)] + [(4, b) for b in (8, 16, 32, 64)]:
        errors = []
        for *images, truth in protocol(trials, 10):
            scaled = [
                ((image - image.min()) / np.ptp(image)).T[None].astype("f4", order="C")
                for image in images
            ]
            matrix = np.eye(4)
            levels = [pyramid(Volume(grid, ALONE, image), None)[:depth] for image in scaled]
            for fixed, moving in reversed(list(zip(*levels, strict=True))):
                matrix = descend(
                    Measure("mi", fixed, moving, ALONE, bins=bins), matrix, "rigid", 0.003
                ).matrix
            errors.append(mean_apart(matrix, truth, PIXELS))
        row(depth, bins or "cone", float(np.mean(errors)))


def contrasts(trials=3):
    """TRIALS: templates moved by up to 20° and 20 mm, against where they land unmoved."""
    t1, random = nibabel.load(DATA / "multimodal/avg152T1.nii.gz"), np.random.default_rng(0)
    table("Image", "Metric", "Unmoved: from the identity, mm", "Moved: worst, mm")
    for name in ("avg152T2", "avg152PD", "PET", "EPI"):
        image, points = nibabel.load(DATA / f"multimodal/{name}.nii.gz"), foreground(t1)
        motions = [
            random_motion(random, centre_of(t1), 20 / 3**0.5, 20 / 3**0.5) for _ in range(trials)
        ]
        images = [moved(image, motion) for motion in motions]
        for metric in ("mi", "ngf"):
            still, *found = (
                claire_py.register(t1, i, stages="rigid", metric=metric).affine
                for i in (image, *images)
            )
            errors = [
                mean_apart(matrix, motion @ still, points)
                for matrix, motion in zip(found, motions, strict=True)
            ]
            row(name, metric, mean_apart(still, np.eye(4), points), max(errors))


def peers(tools="greedy,ants,elastix", *names):
    """TOOLS PAIRS: time and accuracy of the affine stage alone."""
    table("Pair", "Tool", "Seconds", "Mean Dice, or landmark error")
    report = ours(
        "linear",
        "register",
        LUNG.fixed,
        LUNG.moving,
        "--stages",
        "rigid,affine",
        "--fixed-mask",
        LUNG.mask,
    )
    row(
        "lung",
        "claire-py",
        report["seconds"],
        score(report["folder"] / "warp.nii.gz", LUNG)["tre_mean"],
    )
    for name in names or MINDBOGGLE:
        pair = MINDBOGGLE[name]
        report = ours("linear", "register", pair.fixed, pair.moving, "--stages", "rigid,affine")
        row(
            name,
            "claire-py",
            report["seconds"],
            score(report["folder"] / "warp.nii.gz", pair)["dice_mean"],
        )
        for tool in tools.split(","):
            seconds, matrix = peer_matrix(tool, pair.fixed, pair.moving)
            row(name, tool, seconds, score(as_field(matrix, pair.fixed), pair)["dice_mean"])


if __name__ == "__main__":
    experiments(__doc__, noise, pyramid_and_bins, contrasts, peers)
