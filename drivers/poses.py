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
from claire_py.pose.certificate.branching import descend, rising_bounds
from claire_py.pose.certificate.objective import SOLID, TURNING, AtomDistance, scaled_rotation
from claire_py.runtime.run import running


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


def _brain(shape):
    """Return the demo's brain in place of the paper's calf, its grid, and that grid's points."""
    image = nibabel.load(ROOT / "claire_py/demo_data/colin27.nii.gz").get_fdata()
    steps = np.divide(image.shape, shape)
    spacing = steps / steps[0]
    grid = Grid(shape, homogeneous(np.diag(spacing), -spacing * (np.array(shape) - 1) / 2))
    small = ndimage.zoom(ndimage.gaussian_filter(image, steps / 3), 1 / steps, order=1)
    return small, grid, move_points(grid.affine, np.indices(shape).reshape(3, -1).T)


def _similarity(quaternion, scale, shift=0):
    return homogeneous(scale * scaled_rotation(quaternion / np.linalg.norm(quaternion)), shift)


def _searches(name, distance, truth, points, work, methods):
    """Print a row for each method. Both start from no turn, as does the descent beside them."""

    def error(eta):
        return mean_apart(np.linalg.inv(distance.matrix(eta)), truth, points)

    for method in methods.split(","):
        began = time.perf_counter()
        rounds = list(rising_bounds(distance, work, cutting=method == "cutting-planes"))
        alone, last = descend(distance, distance.parameters(np.eye(4)))[1], rounds[-1]
        spent = [one.cells + one.cuts for one in rounds]
        marks = np.searchsorted(spent, np.array([0.25, 0.5, 0.75, 1]) * spent[-1])
        row(
            *name,
            method,
            *(f"{error(eta):.2g}" for eta in (alone, rounds[0].eta, last.eta)),
            f"{last.value / distance.mass:.3f}",
            ", ".join(f"{rounds[mark].lower_bound / distance.mass:.3f}" for mark in marks),
            last.certified,
            last.cuts,
            last.cells,
            round(time.perf_counter() - began),
        )


_FOUND = ("Method", "Descent's error", "After the first polytope", "At the end", "Minimum")
_SPENT = ("Bound, by quarters", "Closed", "Cuts", "Cells", "Seconds")
_TURN = np.array([-0.73, -0.36, 0.54, 0.18])


def paper(methods="cutting-planes", work=20_000):
    """METHODS WORK (7.1, 7.2): the query is the atom model itself, moved."""
    table("Parameters", "Atoms", *_FOUND, *_SPENT)
    for shape, atoms, truth in (
        ((128, 128, 10), 50, _similarity(_TURN, 0.8)),
        ((64, 64, 20), 100, _similarity(_TURN, 0.8)),
        ((32, 32, 20), 20, _similarity(np.array([-0.963, 0.053, -0.03, 0.26]), 0.8, (3, 2, 1))),
    ):
        image, grid, points = _brain(shape)
        model, free = matching_pursuit(image, grid, atoms), SOLID if truth[0, 3] else TURNING
        distance = AtomDistance(model, points, model.moved(truth)(points), free)
        with running():
            _searches((len(free), atoms), distance, truth, points, work, methods)


def warped(parameters=2, methods="cutting-planes", work=20_000, *counts):
    """PARAMETERS METHODS WORK ATOMS (7.3): a resampled query, turned about one axis (2) or any."""
    image, grid, points = _brain((32, 32, 20))
    truth = _similarity(_TURN if parameters == 4 else np.array([0.34, 0.94, 0, 0]), 1.2)
    places = move_points(grid.to_index @ np.linalg.inv(truth), points)
    query = ndimage.map_coordinates(image, places.T, order=0)
    table("Atoms", *_FOUND, *_SPENT)
    for atoms in counts or (10, 30, 50, 100, 200):
        model = matching_pursuit(image, grid, atoms)
        distance = AtomDistance(model, points, query, TURNING[:parameters])
        with running():
            _searches((atoms,), distance, truth, points, work, methods)


if __name__ == "__main__":
    experiments(__doc__, random_poses, subjects, paper, warped)
