"""Can a deformation be trusted? Slight losses, stability, confidence, and spoiled maps."""

import itertools
from collections import Counter
from functools import partial

import datasets
import nibabel
import numpy as np
from common import centre_of, experiments, foreground, random_motion, row, table
from scipy import ndimage
from scipy.spatial.distance import pdist
from scoring import landmarks
from trials import holding, scan

import claire_py
from claire_py.geometry import homogeneous, move_points

_NOISE = 0.01  # Of the intensities' range.
_REGION, _CORE = 28, 13  # mm.
_SAMPLES = 300_000
_WORSE = 0.02  # Of the linear map's error, or of its lack of overlap.


def _range(data):
    return np.ptp(np.percentile(data, (0.5, 99.5)))


def _noisy(image, random, share=_NOISE):
    """Zeros around a scan stay zeros, as they do in a second export of it."""
    data = image.get_fdata(dtype="f4")
    return holding(
        image, data + share * _range(data) * random.normal(size=data.shape) * (data != 0)
    )


def _forward(result):
    return partial(result.apply_to_points, inverse=True)


def _chosen(only):
    return {name: pair for name, pair in datasets.suite().items() if str(only) in name}


def _shrunken(brain, centre, loss, pose, random):
    """Return a scan of 2 mm, in which a region has lost that share of its volume."""
    affine, shape = brain.affine @ np.diag([2, 2, 2, 1]), np.array(brain.shape) // 2
    nodes = move_points(np.linalg.inv(pose) @ affine, np.moveaxis(np.indices(shape), 0, -1))
    arms = nodes - centre
    share = np.exp(-((np.linalg.norm(arms, axis=-1, keepdims=True) / _REGION) ** 4))
    sources = move_points(np.linalg.inv(brain.affine), nodes + arms * share * loss / (3 - 2 * loss))
    data = ndimage.map_coordinates(brain.get_fdata(), np.moveaxis(sources, -1, 0), order=1)
    return _noisy(nibabel.Nifti1Image(data * (data > 5), affine), random, 0.02)


def _volume(move, points):
    """Return the mean det J at these points."""
    slopes = [(move(points + step) - move(points - step)) / 4 for step in 2 * np.eye(3)]
    return np.linalg.det(np.stack(slopes, -1)).mean()


def atrophy(*subjects):
    """SUBJECTS: a local loss of volume between two scans of 2 mm, found in either order."""
    table("Brain", "Side", "True loss, %", "Found", "With the images swapped")
    random = np.random.default_rng(0)
    for subject, side in itertools.product(subjects or ("s01", "s02", "s03"), (1, -1)):
        brain = scan(f"mindboggle/{subject}_t1.nii.gz")
        brain = holding(brain, ndimage.gaussian_filter(brain.get_fdata(), 0.7))
        middle = foreground(brain).mean(0)
        centre = middle + np.array([28 * side, -5, -10])
        core = random.uniform(-_CORE, _CORE, (4000, 3))
        core = centre + core[np.linalg.norm(core, axis=1) < _CORE]
        first = _shrunken(brain, centre, 0, np.eye(4), random)
        for loss in (0, 0.02, 0.03, 0.05):
            later = _shrunken(brain, centre, loss, random_motion(random, middle, 4, 3), random)
            there, back = claire_py.register(first, later), claire_py.register(later, first)
            kept = (
                _volume(_forward(there), core),
                _volume(back.apply_to_points, core),
            )
            power = (np.linalg.norm(core - centre, axis=1) / _REGION) ** 4
            true = loss * np.mean(np.exp(-power) * (1 - 4 * power / 3))
            row(subject, side, 100 * true, *(100 * (1 - share) for share in kept))


def _kind(result):
    solved = result.report["stages"][-1]
    return f"{solved['metric']} {'free' if solved['levels'][-1]['round'] else 'smooth'}"


def stability(copies=10, only=""):
    """COPIES ONLY: noisy copies of each pair, another header and a swap: does the map change?"""
    table("Pair", "Kinds", "Lengths", "Voxels between copies", "Another header", "Swapped")
    for name, pair in _chosen(only).items():
        random, images = np.random.default_rng(0), (scan(pair.fixed), scan(pair.moving))
        points = landmarks(pair)[0] if pair.landmarks else foreground(scan(pair.labels[0]), 7)
        to_voxels = np.linalg.inv(images[0].affine[:3, :3]).T
        results = [
            claire_py.register(*(_noisy(one, random) for one in images)) for _ in range(copies)
        ]
        maps = np.array([one.apply_to_points(points, inverse=True) for one in results])
        apart = np.mean([pdist(places) for places in (maps @ to_voxels).swapaxes(0, 1)])
        motion = random_motion(random, centre_of(images[1]), 5, 5)
        if images[1].shape[2] == 1:
            motion = homogeneous(shift=(7, -4, 0))
        moved = claire_py.register(images[0], holding(images[1], None, motion @ images[1].affine))
        swapped = claire_py.register(*images[::-1])
        others = (
            move_points(np.linalg.inv(motion), moved.apply_to_points(points, inverse=True)),
            swapped.apply_to_points(points),
        )
        results += [moved, swapped]
        lengths = [one.report["stages"][-1]["smoothing_length"] for one in results]
        row(
            name,
            ", ".join(f"{n} {kind}" for kind, n in Counter(map(_kind, results)).items()),
            f"{min(lengths):.2f} to {max(lengths):.2f}",
            apart,
            *(np.linalg.norm((one - maps.mean(0)) @ to_voxels, axis=1).mean() for one in others),
        )


def _thirds(confidences, errors):
    """Return the mean errors of the least and of the most confident third."""
    low, _, high = np.array_split(errors[np.argsort(confidences, kind="stable")], 3)
    return low.mean(), high.mean(), low.mean() / high.mean()


def confidence(only=""):
    """ONLY: the errors of the landmarks at which the confidence is least, and greatest."""
    table("Set", "Landmarks", "Least confident third, voxels", "Most confident third", "Ratio")
    found = {}
    for name, pair in _chosen(only).items():
        if pair.landmarks:
            result, (points, truth) = claire_py.register(pair.fixed, pair.moving), landmarks(pair)
            field = result.confidence
            to_index = np.linalg.inv(field.affine)
            values = field.get_fdata().reshape((*field.shape, 1)[:3])
            sure = ndimage.map_coordinates(values, move_points(to_index, points).T, order=1)
            misses = (result.apply_to_points(points, inverse=True) - truth) @ to_index[:3, :3].T
            found.setdefault(name.split()[0], []).append([sure, np.linalg.norm(misses, axis=1)])
    found["all"] = list(itertools.chain(*found.values()))
    for title, parts in found.items():
        row(title, len(np.hstack(parts)[0]), *_thirds(*np.hstack(parts)))


def _striped(image, random):
    """Shadows along the first axis, as in a light sheet."""
    data = image.get_fdata()
    shade = ndimage.gaussian_filter(random.normal(size=(1, *data.shape[1:])), max(data.shape) / 150)
    return holding(image, data * np.exp(0.5 * shade / shade.std()))


def _hollowed(image, centre):
    """An organ is missing."""
    nodes = move_points(image.affine, np.moveaxis(np.indices(image.shape), 0, -1))
    radius = 0.15 * np.ptp(foreground(image), axis=0).max()
    return holding(image, image.get_fdata() * (np.linalg.norm(nodes - centre, axis=-1) > radius))


def _error(move, pair):
    """Return the landmarks' mean error, or 1 less the mean Dice of a sample of voxels."""
    if pair.landmarks:
        points, truth = landmarks(pair)
        return np.linalg.norm(move(points) - truth, axis=1).mean()
    here, there = map(scan, pair.labels)
    nodes = np.random.default_rng(0).integers(here.shape, size=(_SAMPLES, 3))
    places = move_points(np.linalg.inv(there.affine), move(move_points(here.affine, nodes)))
    a = here.get_fdata()[tuple(nodes.T)]
    b = ndimage.map_coordinates(there.get_fdata(), places.T, order=0)
    counts = [(np.sum(a[a == b] == n), np.sum(a == n) + np.sum(b == n)) for n in np.unique(a)[1:]]
    return 1 - np.mean([2 * shared / both for shared, both in counts])


def _spoilings(pair, random):
    fixed, moving = (scan(path, _least(pair)) for path in (pair.fixed, pair.moving))
    marked = landmarks(pair)[1] if pair.landmarks else foreground(scan(pair.labels[1]), 7)
    centre = marked[np.linalg.norm(marked - marked.mean(0), axis=1).argmin()]
    data, forced = moving.get_fdata(), {"metric": "lncc", "model": "yielding"}
    folded = holding(moving, np.minimum(data, 2 * np.median(data[data > data.mean()]) - 1.6 * data))
    yield "unspoiled", (fixed, moving), {}
    yield "small beta", (_noisy(fixed, random, 0.08), moving), {"metric": "lncc", "beta": 1e-3}
    yield "wrong metric", (fixed, folded), forced
    flawed = {"stripes": _striped(moving, random), "missing organ": _hollowed(moving, centre)}
    for cause, image in flawed.items():
        yield cause, (fixed, image), forced
        yield f"{cause}, no options", (fixed, image), {}


def _least(pair):
    """Return the voxel size to which a pair is averaged, so that the experiment stays short."""
    return 2.0 if np.prod(scan(pair.fixed).shape) > 3e6 else 0.0


def spoiled(only="", every=1):
    """ONLY EVERY: maps that are spoiled on purpose. Is one that does harm called aligned?"""
    titles = "Gain", "Needed", "Strain", "Mismatched", "Unmatched", "Rough", "Striped"
    table("Pair", "Spoiled by", "Error", "Of the linear map", "Verdict", *titles)
    counts = Counter()
    for name, pair in list(_chosen(only).items())[::every]:
        for cause, images, options in _spoilings(pair, np.random.default_rng(0)):
            try:
                result = claire_py.register(*images, **options)
            except claire_py.ClaireError:
                counts[cause, "", "refused"] += 1
                continue
            error = _error(_forward(result), pair)
            linear = _error(partial(move_points, result.affine), pair)
            evidence = result.report["evidence"]
            figures = list(evidence["deformation"].values())[: len(titles)]
            row(name, cause, error, linear, evidence["outcome"], *figures)
            worse = error > (1 + _WORSE) * linear
            counts[cause, "worse" if worse else "no worse", evidence["outcome"]] += 1
    table("Spoiled by", "Than the linear map", "Verdict", "Maps")
    for kind, count in sorted(counts.items()):
        row(*kind, count)


if __name__ == "__main__":
    experiments(__doc__, atrophy, stability, confidence, spoiled)
