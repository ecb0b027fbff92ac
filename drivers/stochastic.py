"""The experiments of Klein et al. (2011), and motion correction beside ANTsPy's."""

import itertools
import time

import nibabel
import numpy as np
from common import (
    DATA,
    PEERS,
    WORK,
    centre_of,
    experiments,
    foreground,
    mean_apart,
    moved,
    ours,
    random_motion,
    row,
    table,
    timed,
)
from datasets import LUNG
from peer_tools import about

import claire_py
from claire_py.fields.pyramid import pyramid
from claire_py.images.prepared import PreparedImage
from claire_py.io.reading import open_image
from claire_py.io.source import LPS
from claire_py.options import CHOICES
from claire_py.runtime.world import ALONE
from claire_py.stochastic import bspline
from claire_py.stochastic.descent import iterates, quasi_newton, settle
from claire_py.stochastic.rigid import Reference, RigidCost

ITERATIONS = 250
KINDS = CHOICES["spline_preconditioner"]
ANTS_MOTION = """
import sys, ants, numpy
series = ants.image_read(sys.argv[1])
found = ants.motion_correction(series, fixed=ants.slice_image(series, 3, 0), outprefix=sys.argv[2])
ants.image_write(found["motion_corrected"], sys.argv[2] + ".nii.gz")
transforms = [ants.read_transform(files[0]) for files in found["motion_parameters"]]
numpy.save(sys.argv[2], [[*t.parameters, *t.fixed_parameters] for t in transforms])
"""


def series():
    """The header's voxel size is a placeholder; the scan's is 4 x 4 x 6 mm."""
    return nibabel.Nifti1Image(
        nibabel.load(DATA / "fmri/filtered_func_data.nii.gz").get_fdata(dtype="f4"),
        np.diag([4, 4, 6, 1]),
    )


def path(cost, method, start, seed=0, *preconditioning):
    points = iterates(cost, method, start, np.random.default_rng(seed), *preconditioning)
    return list(itertools.islice(points, ITERATIONS))


def counted(cost, paths):
    """Count as the paper does: until the cost stays within 1% of the first path's last."""
    goal, counts = 1.01 * cost.exact(paths[0][-1])[0], []
    for points in paths:
        first = 0  # Of five points in a row, which are tried from the last backwards.
        while first + 5 <= ITERATIONS:
            above = (n for n in range(first + 4, first - 1, -1) if cost.exact(points[n])[0] > goal)
            if (failed := next(above, None)) is None:
                break
            first = failed + 1
        counts.append(first + 1)
    return counts


def fmri(count=10):
    """COUNT: iterations from offsets of ±8 mm and ±6°."""
    source, random, rows = open_image(series(), ALONE), np.random.default_rng(0), []
    reference = Reference(source.frame(ALONE), 2.0)
    for index in np.linspace(1, source.frames - 1, count).astype(int):
        cost = RigidCost(reference, source.frame(ALONE, index))
        start = np.r_[
            random.uniform(-8, 8, 3),
            np.radians(random.uniform(-6, 6, 3)) * source.file_grid.grid.longest_side / 3,
        ]
        paths = [path(cost, m, start, 0, reference.precondition) for m in ("asgd", "pasgd")]
        counts, end = counted(cost, paths), settle(iter(paths[1]), ITERATIONS)
        exact = cost.matrix(quasi_newton(cost, np.zeros(6)))
        rows.append((*counts, mean_apart(cost.matrix(end), exact, reference.pool.points) / 4))
    table("ASGD", "PASGD", "PASGD's distance from L-BFGS, voxels")
    row(*np.mean(rows, axis=0))


def lung_levels():
    matrix = claire_py.register(
        LUNG.fixed, LUNG.moving, stages="affine", fixed_mask=LUNG.mask
    ).affine
    masks = (open_image(LUNG.mask, ALONE), None)
    subjects = (
        PreparedImage.of("", open_image(path, ALONE).grey(ALONE), mask)
        for path, mask in zip((LUNG.fixed, LUNG.moving), masks, strict=True)
    )
    return *(pyramid(*subject.cropped()) for subject in subjects), matrix


def lung(seeds=8):
    """SEEDS: iterations on the three finest B-spline levels, each from the one before."""
    levels, knots, nodes, means = lung_levels(), None, None, []
    table("Level", "ASGD", *KINDS)
    for number in (2, 1, 0):
        cost = bspline.level_cost(*levels, "lncc", number)
        start = (
            np.zeros(cost.size)
            if knots is None
            else bspline.refined(nodes, knots, cost.knots).ravel()
        )
        kinds = [bspline.preconditioned(cost, kind) for kind in KINDS]
        counts = []
        for seed in range(seeds):
            paths = [path(cost, "pasgd", start, seed, *kind) for kind in kinds]
            counts.append(counted(cost, [path(cost, "asgd", start, seed), *paths]))
        knots, nodes = cost.knots, settle(iter(paths[0]), ITERATIONS).reshape(*cost.knots.shape, 3)
        means.append(np.mean(counts, 0))
        spreads = zip(means[-1], np.std(counts, 0), strict=True)
        row(3 - number, *(f"{mean:.0f} ± {spread:.0f}" for mean, spread in spreads))
    row("Share of ASGD's", *np.sum(means, 0) / np.sum(means, 0)[0])


def spline_seconds(turns=3):
    """TURNS: the whole bspline stage on the lung with either preconditioner; the least seconds."""
    levels, runs = lung_levels(), {kind: [] for kind in KINDS}
    for _, kind in itertools.product(range(turns), runs):
        began = time.perf_counter()
        *_, (_, costs) = bspline.register(*levels, "lncc", kind)
        runs[kind].append((time.perf_counter() - began, costs[1]))
    table("Preconditioner", "Seconds", "Final cost")
    for kind, found in runs.items():
        row(kind, *min(found))


def motion(peer="ants"):
    """[none]: whole commands on one real volume under known motion, with noise."""
    first, random = series().slicer[..., 0], np.random.default_rng(0)
    motions = [np.eye(4)] + [random_motion(random, centre_of(first), 2, 2) for _ in range(63)]
    data = np.stack([moved(first, matrix).get_fdata() for matrix in motions], -1)
    data += random.normal(0, 0.01 * data.max(), data.shape)
    nibabel.Nifti1Image(data.astype("f4"), first.affine).to_filename(file := WORK / "series.nii.gz")
    report = ours("motion", "motion", file)
    runs = {"claire-py": (report["seconds"], np.array(report["matrices"]))}
    if peer == "ants":
        seconds, _ = timed(PEERS, "-c", ANTS_MOTION, file, WORK / "ants_motion")
        runs["ANTsPy"] = (
            seconds,
            [LPS @ about(p[:12], p[12:]) @ LPS for p in np.load(WORK / "ants_motion.npy")],
        )
    table("Tool", "Seconds", "Mean error, mm")
    for tool, (seconds, found) in runs.items():
        row(
            tool,
            seconds,
            float(
                np.mean(
                    [
                        mean_apart(a, b, foreground(first))
                        for a, b in zip(found, motions, strict=True)
                    ]
                )
            ),
        )


if __name__ == "__main__":
    experiments(__doc__, fmri, lung, spline_seconds, motion)
