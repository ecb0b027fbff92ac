"""The global stage: random poses, and the method of Kokiopoulou et al. alone."""

import subprocess
import time

import nibabel
import numpy as np
import peers
from common import (
    DATA,
    ROOT,
    WORK,
    centre_of,
    experiments,
    foreground,
    mean_apart,
    row,
    table,
)
from datasets import MINDBOGGLE
from peer_tools import NOT_INSTALLED
from scipy import ndimage
from scipy.spatial.transform import Rotation

import claire_py
from claire_py.geometry import Grid, about, homogeneous, move_points
from claire_py.pose.certificate.atoms import matching_pursuit
from claire_py.pose.certificate.branching import minimise
from claire_py.pose.certificate.objective import SOLID, TURNING, AtomDistance, scaled_rotation


def posed(image, random):
    """Return the image in a random pose, resampled on an upright lattice, and the pose."""
    direction = Rotation.random(rng=random).apply([50 * random.random(), 0, 0])
    linear = random.uniform(0.7, 1.4) * Rotation.random(rng=random).as_matrix()
    matrix = homogeneous(shift=direction) @ about(centre_of(image), linear)
    spacing, corners = image.header.get_zooms()[0], move_points(matrix, foreground(image))
    affine = homogeneous(spacing * np.eye(3), corners.min(0) - 8 * spacing)
    shape = (np.ptp(corners, axis=0) / spacing).astype(int) + 16
    data = ndimage.affine_transform(
        image.get_fdata(dtype="f4"),
        np.linalg.inv(matrix @ image.affine) @ affine,
        output_shape=shape,
        order=1,
    )
    return nibabel.Nifti1Image(data, affine), matrix


def random_poses(count=50, tools="claire-py,greedy,ants,elastix"):
    """COUNT TOOLS: how many poses end within a voxel, after the affine stage."""
    path = DATA / "multimodal/avg152T1.nii.gz"
    table("Moving", "Tool", "Recovered", "Median error, mm", "Longest search, s")
    for name in ("T1", "T2"):
        image = nibabel.load(DATA / f"multimodal/avg152{name}.nii.gz")
        points = foreground(nibabel.load(path))
        for tool in tools.split(","):
            random, errors, seconds = np.random.default_rng(0), [], [0.0]
            for _ in range(count):
                moving, truth = posed(image, random)
                if tool == "claire-py":
                    result = claire_py.register(path, moving, stages="global,affine")
                    matrix, _ = result.affine, seconds.append(result.report["stages"][0]["seconds"])
                else:
                    matrix = peer_matrix(tool, path, moving)
                errors.append(mean_apart(matrix, truth, points))
            row(
                name,
                tool,
                f"{sum(error < 2 for error in errors)} of {count}",
                float(np.median(errors)),
                max(seconds),
            )


def peer_matrix(tool, fixed, moving):
    moving.to_filename(WORK / "posed.nii")
    try:
        return peers.matrix(tool, fixed, WORK / "posed.nii")[1]
    except subprocess.CalledProcessError as error:
        if error.returncode == NOT_INSTALLED:
            raise
        return np.eye(4)  # It gave up on this pose.


def subjects(count=3, stages="global,affine,diffeo"):
    """COUNT STAGES: Dice between two subjects, upright and with the header in random poses."""
    pair, random = MINDBOGGLE["s02-s01"], np.random.default_rng(0)
    images = [nibabel.load(path) for path in (pair.moving, pair.labels[1])]
    table("Pose", "Route", "Search, s", "Mean Dice")
    for number in range(count + 1):
        pose = (
            homogeneous(random.uniform(0.7, 1.4) * Rotation.random(rng=random).as_matrix(), 28)
            if number
            else np.eye(4)
        )
        moving, labels = (
            nibabel.Nifti1Image(image.get_fdata(dtype="f4"), pose @ image.affine)
            for image in images
        )
        result = claire_py.register(pair.fixed, moving, stages=stages)
        dice = claire_py.evaluate(result, labels=(pair.labels[0], labels))["labels"]["dice_mean"]
        row(
            number or "upright",
            *(result.report["stages"][0][key] for key in ("route", "seconds")),
            dice,
        )


def paper():
    """The paper's two tests, unseeded, on a brain in place of its calf."""
    image = nibabel.load(ROOT / "claire_py/demo_data/colin27.nii.gz").get_fdata()
    table("Parameters", "Cells", "Error, voxels", "Gap", "Certified", "Seconds")
    for shape, atoms, q, shift in (
        ((128, 128, 10), 50, (-0.73, -0.36, 0.54, 0.18), (0, 0, 0)),
        ((32, 32, 20), 20, (-0.963, 0.053, -0.03, 0.26), (3, 2, 1)),
    ):
        spacing = np.divide(image.shape, shape) / (image.shape[0] / shape[0])
        grid = Grid(shape, homogeneous(np.diag(spacing), -spacing * (np.array(shape) - 1) / 2))
        model = matching_pursuit(
            ndimage.zoom(image, np.divide(shape, image.shape), order=1), grid, atoms
        )
        points = move_points(grid.affine, np.indices(shape).reshape(3, -1).T)
        truth = homogeneous(0.8 * scaled_rotation(np.array(q) / np.linalg.norm(q)), shift)
        distance = AtomDistance(
            model, points, model.moved(truth)(points), SOLID if any(shift) else TURNING
        )
        began = time.perf_counter()
        found = minimise(distance, 20_000)
        error = mean_apart(distance.matrix(found.eta), np.linalg.inv(truth), points)
        row(
            8 if any(shift) else 5,
            found.cells,
            error,
            found.gap,
            found.certified,
            time.perf_counter() - began,
        )


if __name__ == "__main__":
    experiments(__doc__, random_poses, subjects, paper)
