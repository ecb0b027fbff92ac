"""Templates beside ANTsPy's, guides, deformation along one axis, and series of mixed contrast."""

import itertools
import json
import shutil

import datasets
import nibabel
import numpy as np
from common import (
    DATA,
    PEERS,
    ROOT,
    WORK,
    centre_of,
    compile_kernels,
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
from scipy import ndimage
from scoring import landmarks, score

import claire_py
from claire_py.geometry import move_points

STUDIES = {"mouse": ("m?.nii.gz", ".nii.gz"), "head_ixi": ("*_t1.nii.gz", "_t1.nii.gz")}
EPI = DATA / "multimodal/epi_t1/epi_t2.nii.gz"


def _overlap(fields, labels):
    """Return the mean Dice over all pairs of subjects, and over the labels of 50 voxels or more."""
    carried = [
        np.asarray(claire_py.apply(field, path, labels=True).dataobj).astype(int).ravel()
        for field, path in zip(fields, labels, strict=True)
    ]
    length, means = 1 + max(one.max() for one in carried), []
    for a, b in itertools.combinations(carried, 2):
        sizes = np.array([np.bincount(one, minlength=length)[1:] for one in (a, b, a[a == b])])
        means.append(np.mean((2 * sizes[2] / sizes[:2].sum(0).clip(1))[sizes[:2].min(0) >= 50]))
    return float(np.mean(means))


def _drift(fields, template):
    """Return the mean length of the fields' mean within the template's foreground, in voxels."""
    images = [nibabel.load(field) for field in fields]
    data = nibabel.load(template).get_fdata()
    inside = data > 0.1 * np.percentile(data, 99.9)
    mean = np.mean([image.get_fdata()[inside][:, 0] for image in images], axis=0)
    return float(np.linalg.norm(mean, axis=1).mean() / min(images[0].header.get_zooms()[:3]))


def templates(name, peer="ants", *options):
    """mouse|head_ixi [none]: whole commands, and the overlap of labels in the template."""
    pattern, ending = STUDIES[name]
    images = sorted((DATA / name).glob(pattern))
    if not images:
        raise FileNotFoundError(f"{DATA / name} has no images")
    labels = [str(image).replace(ending, "_labels.nii.gz") for image in images]
    compile_kernels()
    table("Tool", "Seconds", "With the subjects' maps", "Mean Dice", "Mean displacement, voxels")
    report = ours(f"template_{name}", "template", *images, *map(str, options))
    stems = [image.name.removesuffix(".nii.gz") for image in images]
    fields = [report["folder"] / "subjects" / stem / "warp.nii.gz" for stem in stems]
    drift = _drift(fields, report["folder"] / "template.nii.gz")
    row("claire-py", "", report["seconds"], _overlap(fields, labels), drift)
    if peer == "ants":
        shutil.rmtree(folder := WORK / f"ants_{name}", ignore_errors=True)
        folder.mkdir()
        printed = timed(PEERS, ROOT / "drivers/peer_template.py", folder, *images)[1]
        seconds = json.loads(printed.splitlines()[-1])
        fields = [folder / f"{number}.nii" for number in range(len(images))]
        drift = _drift(fields, folder / "template.nii.gz")
        row("ANTsPy", *seconds.values(), _overlap(fields, labels), drift)


def labels(name="hippocampus"):
    """[SET]: each pair with its own labels as the guide."""
    table("Pair", "Mean Dice", "Folded voxels", "Verdict")
    for title, pair in datasets.suite(name).items():
        report = ours("guided", "register", pair.fixed, pair.moving, "--guide-labels", *pair.labels)
        figures = score(report["folder"] / "warp.nii.gz", pair)
        row(title, figures["dice_mean"], report["folded_voxels"], report["evidence"]["outcome"])


def _error(result, fixed, moving):
    found = result.apply_to_points(fixed, inverse=True)
    return float(np.linalg.norm(found - moving, axis=1).mean())


def halves(name="lung"):
    """[SET]: every other landmark guides, and the rest are scored."""
    table("Pair", "Scored half", "Unguided", "Guided", "On the guides", "Folded voxels")
    for title, pair in datasets.suite(name).items():
        points, plain = landmarks(pair), claire_py.register(pair.fixed, pair.moving)
        for half in (0, 1):
            given, scored = ([side[first::2] for side in points] for first in (half, 1 - half))
            guided = claire_py.register(pair.fixed, pair.moving, landmarks=given)
            errors = _error(plain, *scored), _error(guided, *scored), _error(guided, *given)
            row(title, 1 - half, *errors, guided.report["folded_voxels"])


def four_landmarks(seed=0):
    """[SEED]: four landmarks at random for each retina, which is turned by any angle."""
    random = np.random.default_rng(seed)
    table("Pair", "Error on the other landmarks", "Verdict")
    for title, pair in datasets.suite("retina").items():
        (fixed, moving), order = landmarks(pair), random.permutation(len(landmarks(pair)[0]))
        picture = claire_py.apply(np.eye(4), pair.moving, like=pair.moving)
        grey = picture.get_fdata().reshape(*picture.shape[:2], -1).mean(-1)
        turn, angle = np.eye(4), random.uniform(0, 2 * np.pi)
        turn[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        turned, moving = nibabel.Nifti1Image(grey, turn @ picture.affine), move_points(turn, moving)
        result = claire_py.register(
            pair.fixed, turned, landmarks=(fixed[order[:4]], moving[order[:4]])
        )
        error = _error(result, fixed[order[4:]], moving[order[4:]])
        row(title, error, result.report["evidence"]["outcome"])


def _distorted(image, axis, size, random):
    """Return an EPI under a field of a few bumps, with its pile-up, and each voxel's shift."""
    data, nodes = image.get_fdata(), np.indices(image.shape).astype(float)
    inside = ndimage.gaussian_filter(data, 1) > 0.15 * np.percentile(data, 99)
    shift, places = np.zeros(data.shape), np.argwhere(inside)
    for sign, place in zip((1, -1, 1, -0.5), random.choice(places, 4), strict=True):
        offsets = (np.moveaxis(nodes, 0, -1) - place) * image.header.get_zooms()
        shift += sign * np.exp(-0.5 * (offsets**2).sum(-1) / random.uniform(18, 35) ** 2)
    shift *= size / np.abs(shift[inside]).max()
    source = nodes.copy()
    for _ in range(30):
        source[axis] = nodes[axis] - ndimage.map_coordinates(shift, source, order=1, mode="nearest")
    data = ndimage.map_coordinates(data, source) * np.gradient(source[axis], axis=axis)
    data += random.normal(0, 0.01 * np.percentile(data, 99), data.shape)
    return nibabel.Nifti1Image(np.abs(data).astype("f4"), image.affine), shift, inside


def along(seed=0):
    """[SEED]: real images under a known distortion of up to 4 voxels along j, with pile-up."""
    random = np.random.default_rng(seed)
    series = nibabel.load(DATA / "fmri/example4d.nii.gz")
    t1, t2 = (nibabel.load(DATA / f"multimodal/avg152{name}.nii.gz") for name in ("T1", "T2"))
    epi = nibabel.load(EPI)
    pairs = {
        "EPI to itself": (epi, epi),
        "Oblique EPI to its next volume": (series.slicer[..., 0], series.slicer[..., 1]),
        "T2 to T1": (t1, t2),
    }
    table("Pair", "Before, voxels", "After", "Of that, across the axis", "Metric")
    for title, (fixed, moving) in pairs.items():
        bent, shift, inside = _distorted(moving, 1, 4, random)
        motion = random_motion(random, centre_of(moving), 3, 3)
        bent = nibabel.Nifti1Image(bent.dataobj, motion @ bent.affine)
        result = claire_py.register(fixed, bent, along="j")
        nodes = np.argwhere(inside)
        found = result.apply_to_points(move_points(moving.affine, nodes), inverse=True)
        miss = (
            move_points(np.linalg.inv(bent.affine), found)
            - nodes
            - np.outer(shift[inside], (0, 1, 0))
        )
        after, across = (float(np.linalg.norm(m, axis=1).mean()) for m in (miss, miss[:, ::2]))
        before = float(np.abs(shift[inside]).mean())
        row(title, before, after, across, result.report["metric"])


def series(seed=0):
    """[SEED]: 12 volumes of a real EPI under known motion, spoiled in several ways."""
    random, image = np.random.default_rng(seed), nibabel.load(EPI)
    data = image.get_fdata()
    top = np.percentile(data[data > 0], 99)
    tissue = np.median(data[data > 0.1 * top])
    fluid = ((data - tissue) / (top - tissue)).clip(0, 1)

    def weighted():
        fibres = ndimage.gaussian_filter(random.normal(size=data.shape), 2)
        return data * np.exp(-0.7 - 2.3 * fluid + 0.2 * fibres / fibres.std())

    spoiled = {
        "None": lambda index: data,
        "An empty first volume": lambda index: data * bool(index),
        "A noisy first volume": lambda index: (
            data + (not index) * random.normal(0, 0.3 * top, data.shape)
        ),
        "b = 0, then diffusion weighting": lambda index: weighted() if index % 6 else data,
    }
    table("Series", "Mean error, mm", "Largest", "Blank volumes", "Of another contrast")
    for title, volume in spoiled.items():
        motions = [np.eye(4)] * 2 + [
            random_motion(random, centre_of(image), 2, 2) for _ in range(10)
        ]
        volumes = [
            moved(nibabel.Nifti1Image(volume(index), image.affine), matrix).get_fdata()
            for index, matrix in enumerate(motions)
        ]
        stack = np.abs(np.stack(volumes, -1) + random.normal(0, 0.01 * top, (*data.shape, 12)))
        nibabel.Nifti1Image(stack.astype("f4"), image.affine).to_filename(WORK / "series.nii")
        report = ours("motion", "motion", WORK / "series.nii")
        pairs = zip(np.array(report["matrices"]), motions, strict=True)
        errors = [mean_apart(a, b, foreground(image)) for a, b in pairs][1:]
        counts = len(report["blank_volumes"]), len(report["other_contrast"])
        row(title, float(np.mean(errors)), max(errors), *counts)


if __name__ == "__main__":
    experiments(__doc__, templates, labels, halves, four_landmarks, along, series)
