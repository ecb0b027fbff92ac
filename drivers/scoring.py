"""Scores every tool alike: `claire-py evaluate` on the displacement field that it wrote."""

import json
import sys

import nibabel
import numpy as np
from common import WORK, timed

_FEWEST_VOXELS = 50  # A smaller label is a slip of the pen.


def score(field, pair):
    """Return det J figures, with dice_mean and dice_union, or with tre_mean."""
    words = ["--mask", pair.mask] if pair.mask else []
    words += ["--labels", *_regions(pair)] if pair.labels else ["--landmarks", *_tables(pair)]
    figures = json.loads(timed(sys.executable, "-m", "claire_py", "evaluate", field, *words)[1])
    if labels := figures.pop("labels", None):
        return figures | {"dice_mean": labels["dice_mean"], "dice_union": labels["union"]["dice"]}
    error = figures.pop("landmarks")["mean"]
    return figures | {"tre_mean": error}


def _regions(pair):
    """Write the label maps without what is no region."""
    for role, path in zip(("fixed", "moving"), pair.labels, strict=True):
        image = nibabel.load(path)
        labels = np.asarray(image.dataobj).astype("i4")
        labels[labels > pair.most_label] = 0
        if role == "fixed":
            labels[np.bincount(labels.ravel())[labels] < _FEWEST_VOXELS] = 0
        target = WORK / f"{role}_labels.nii"
        nibabel.Nifti1Image(labels, image.affine, image.header, dtype="i4").to_filename(target)
        yield target


def landmarks(pair):
    """Return the fixed and the moving points."""
    return np.hsplit(np.loadtxt(pair.landmarks, delimiter=",", skiprows=1, ndmin=2), 2)


def _tables(pair):
    for role, points in zip(("fixed", "moving"), landmarks(pair), strict=True):
        target = WORK / f"{role}_points.csv"
        np.savetxt(target, points, delimiter=",", header="x,y,z", comments="")
        yield target
