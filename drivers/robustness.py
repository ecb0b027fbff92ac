"""The default command with a bias field, swapped images, other contrasts, and histology."""

import nibabel
import numpy as np
from common import DATA, PEERS, WORK, experiments, foreground, row, table, timed
from datasets import MINDBOGGLE
from scipy import ndimage

import claire_py
from claire_py.geometry import move_points

HISTOLOGY = {
    "kidney": ("Rat-Kidney_HE", "Rat-Kidney_PanCytokeratin"),
    "lesion": ("Izd2-29-041-w35_HE", "Izd2-29-041-w35_proSPC"),
}
ANTS_SYN = """
import sys, ants, numpy, pandas
from PIL import Image
f, m = (ants.from_numpy(numpy.asarray(Image.open(p).convert("L"), "f4").T) for p in sys.argv[1:3])
points = pandas.DataFrame(numpy.load(sys.argv[3]), columns=["x", "y"])
found = ants.registration(f, m, "SyN", outprefix=sys.argv[3])["fwdtransforms"]
numpy.save(sys.argv[3], ants.apply_transforms_to_points(2, points, found).to_numpy())
"""


def bias_and_swap(preset="default"):
    """PRESET: Dice with a bias of ±30%, and the error of A to B followed by B to A."""
    pair = MINDBOGGLE["s02-s01"]
    fixed, moving = nibabel.load(pair.fixed), nibabel.load(pair.moving)
    i, j, k = np.ix_(*(np.linspace(-1, 1, n) for n in moving.shape))
    biased = nibabel.Nifti1Image(
        moving.get_fdata() * (1 + 0.3 * np.sin(2 * i + 1.5 * j - 2 * k)), moving.affine
    )
    there, spoiled, back = (
        claire_py.register(*images, preset=preset)
        for images in ((fixed, moving), (fixed, biased), (moving, fixed))
    )
    points = foreground(fixed)
    dice = [
        claire_py.evaluate(result, labels=pair.labels)["labels"]["dice_mean"]
        for result in (there, spoiled)
    ]
    table("Dice", "Dice with bias", "Round trip in the brain, mm")
    row(
        *dice,
        float(
            np.linalg.norm(
                back.apply_to_points(there.apply_to_points(points, inverse=True), inverse=True)
                - points,
                axis=1,
            ).mean()
        ),
    )


def contrasts(*metrics):
    """METRICS: T1 under a known smooth warp of about 4 mm, against T2."""
    t1, t2 = (nibabel.load(DATA / f"multimodal/avg152{name}.nii.gz") for name in ("T1", "T2"))
    field = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(3, *t1.shape)), (0, 10, 10, 10), mode="wrap"
    )
    field *= 2 / np.linalg.norm(field, axis=0).mean()
    there = np.indices(t1.shape) + field
    fixed = nibabel.Nifti1Image(
        ndimage.map_coordinates(t1.get_fdata(), there, mode="nearest"), t1.affine
    )
    tissue = (t2.get_fdata() > 0.35) & (t1.get_fdata() > 0.35)
    brain = ndimage.map_coordinates(ndimage.binary_opening(tissue, iterations=4), there, order=0)
    points, truth = (
        move_points(t1.affine, indices[:, brain].T[::20])
        for indices in (np.indices(t1.shape), there)
    )
    table("Metric", "Error before, voxels", "After")
    for metric in metrics or ["auto"]:
        result = claire_py.register(fixed, t2, metric=metric)
        errors = (
            np.linalg.norm(x - truth, axis=1).mean() / 2
            for x in (points, result.apply_to_points(points, inverse=True))
        )
        row(result.report["metric"], *errors)


def histology(peer="ants"):
    """[none]: mean landmark error in pixels, after our affine stage, our default, and ANTs SyN."""
    table("Pair", "Before", "Affine", "Default", "ANTs SyN")
    for name, stems in HISTOLOGY.items():
        files = [DATA / f"histology/{stem}.jpg" for stem in stems]
        marks = [
            np.loadtxt(path.with_suffix(".csv"), delimiter=",", skiprows=1)[:, 1:] for path in files
        ]
        fixed, moving = (points[: min(map(len, marks))] for points in marks)
        found = [fixed]
        for stages in ("global,affine", None):
            result = claire_py.register(*files, stages=stages)
            found.append(
                -result.apply_to_points(np.c_[-fixed, 0 * fixed[:, 0]], inverse=True)[:, :2]
            )
        if peer == "ants":
            np.save(path := WORK / "points.npy", fixed)
            timed(PEERS, "-c", ANTS_SYN, *files, path)
            found.append(np.load(path))
        row(name, *(float(np.linalg.norm(points - moving, axis=1).mean()) for points in found))


if __name__ == "__main__":
    experiments(__doc__, bias_and_swap, contrasts, histology)
