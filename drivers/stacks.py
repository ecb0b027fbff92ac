"""`stack`: volumes that are cut, spoiled and rebuilt; a real brain; and five stains."""

import itertools
from typing import NamedTuple

import nibabel
import nrrd
import numpy as np
from common import DATA, ROOT, WORK, compile_kernels, experiments, ours, row, table
from PIL import Image
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator

import claire_py
from claire_py.geometry import move_points

FAULTS = ("torn", "blank", "misplaced", "face down")
STAINS = ("He", "CD31", "proSPC", "Cc10", "Ki67")
_TISSUE, _EVERY = 0.15, 3  # Of the range; pixels between the points that are followed.


class Cut(NamedTuple):
    """places: where in the volume's voxels each of some pixels was. tissue: which of them count."""

    name: str
    fault: str
    pixels: np.ndarray
    places: np.ndarray
    tissue: np.ndarray


def _canonical(path):
    return nibabel.as_closest_canonical(nibabel.load(DATA / path))


def _cone():
    x, y, z = np.indices((140, 140, 40)) - np.reshape((70, 70, -15), (3, 1, 1, 1))
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(200, 200)), 4)
    grain = ndimage.map_coordinates(grain / grain.std(), 100 + 60 * np.array([x, y]) / z, order=1)
    return nibabel.Nifti1Image((z - np.hypot(x, y) + 0.5).clip(0, 1) * (1 + grain / 4), np.eye(4))


def _allen():
    data = nrrd.read(DATA / "lightsheet/allen_100um.nrrd")[0].T.astype("f4")
    return nibabel.Nifti1Image(data, np.diag([0.1, 0.1, 0.1, 1]))


VOLUMES = {
    "Allen atlas": _allen,
    "Head, IXI": lambda: _canonical("head_ixi/IXI132_t1.nii.gz"),
    "Head, MNI": lambda: _canonical("mni_head/MNI152_T1_2mm.nii.gz"),
    "Head, T1": lambda: _canonical("head_t1_flair/s01_t1.nii.gz"),
    "Cone": _cone,
}


def _spoiled(data, number, fault):
    plane, middle = data[..., number].copy(), len(data) // 2 + 8
    if fault == "torn":
        plane[middle + 9 :] = np.roll(plane[middle:-9], 6, 1)
        plane[middle : middle + 9] = plane[middle:, : plane.shape[1] // 2] = 0
    elif fault == "misplaced":
        plane = data[..., (number + data.shape[2] // 3) % data.shape[2]]
    return plane * (fault != "blank")


def cut(image, seed=0, bend=1.5):
    """Write its planes as pictures: turned, shifted, bent by so many pixels, and stained anew."""
    random, data = np.random.default_rng(seed), image.get_fdata()
    data = data / np.percentile(data[data > 0], 99)
    areas = (data > _TISSUE).sum((0, 1))
    first, *_, last = np.flatnonzero(areas > 0.15 * areas.max())
    halves = (data, data[::-1]), (data[1:], data[:0:-1])
    symmetric = max(np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in halves) > 0.99  # No sides.
    for old in (folder := WORK / "cut").glob("*.png"):
        old.unlink()
    folder.mkdir(exist_ok=True)
    for count, number in enumerate(range(first, last + 1)):
        fault = FAULTS[(count // 20 + seed) % (4 - symmetric)] * (count % 20 == 10)
        shape = int(0.92 * np.hypot(*data.shape[:2])) + random.integers(0, 20, 2)
        cos, sin = np.cos(angle := random.uniform(0, 2 * np.pi)), np.sin(angle)
        turn = np.array([[cos, -sin], [sin, cos]]) * (1, -1 if fault == "face down" else 1)
        steps = ndimage.gaussian_filter(
            random.normal(size=(2, *shape)), (0, *shape / 8), mode="wrap"
        )
        pixels = np.indices(shape) + steps * bend / np.sqrt((steps**2).sum(0).mean())
        centre = (shape / 2 + random.uniform(-6, 6, 2))[:, None, None]
        places = np.tensordot(turn, pixels - centre, 1) + np.reshape(data.shape[:2], (2, 1, 1)) / 2
        values = ndimage.map_coordinates(_spoiled(data, number, fault), places).clip(0, 1.3)
        stain = random.uniform(0.3, 1, 3) * values[..., None] ** random.uniform(0.7, 1.4)
        colours = 240 * np.exp(-1.5 * stain) + random.normal(0, 2, stain.shape)
        Image.fromarray(colours.clip(0, 255).astype("u1").swapaxes(0, 1)).save(
            folder / f"s{number}.png"
        )
        some = (..., slice(None, None, _EVERY), slice(None, None, _EVERY))
        tissue = ndimage.map_coordinates(data[..., number], places[some], order=1) > _TISSUE
        both = (np.moveaxis(one[some], 0, -1) for one in (np.indices(shape), places))
        own, places = (
            np.dstack([xy, np.full(tissue.shape, z)])
            for xy, z in zip(both, (0, number), strict=True)
        )
        yield Cut(f"s{number}", fault, own, places, tissue)


def _rebuilt(image, cuts, *options):
    """Return the report, and where in the volume's world each sound section's pixels have gone."""
    pixel, _, thickness = image.header.get_zooms()[:3]
    sizes = "--spacing", pixel, "--thickness", thickness
    report = ours("stack", "stack", WORK / "cut", *sizes, *options)
    ends = {}
    for one in (one for one in cuts if one.fault in ("", "face down")):
        result = claire_py.load(report["folder"] / "sections" / one.name)
        points = one.pixels.reshape(-1, 3) * (-pixel, -pixel, 0)
        ends[one.name] = result.apply_to_points(points).reshape(one.pixels.shape)
    return report, ends


def _area(points, tissue):
    across, down = np.gradient(points, axis=(0, 1))
    return np.linalg.norm(np.cross(across, down), axis=-1)[tissue].sum()


def _named(report, cuts):
    """Return how many of the spoiled are named, and how many others."""
    said = {one["name"]: bool(one["reason"] or one["mirrored"]) for one in report["sections"]}
    spoiled = [said[one.name] for one in cuts if one.fault]
    return f"{sum(spoiled)} of {len(spoiled)}", sum(said.values()) - sum(spoiled)


def truth(seed=0):
    """[SEED]: pixels between neighbours' true partners, and the error of the sections' areas."""
    table("Volume", "Sections", "Mean", "Median", "Area, rms %", "Largest", "Named", "Wrongly", "s")
    for name, volume in VOLUMES.items():
        cuts = list(cut(image := volume(), seed))
        (report, ends), pixel = _rebuilt(image, cuts), image.header.get_zooms()[0]
        sound, apart = [one for one in cuts if one.name in ends], []
        for one, other in itertools.pairwise(sound):
            there = LinearNDInterpolator(
                other.places[..., :2].reshape(-1, 2), ends[other.name].reshape(-1, 3)
            )
            misses = (there(one.places[one.tissue, :2]) - ends[one.name][one.tissue])[:, :2]
            if one.places[0, 0, 2] + 1 == other.places[0, 0, 2]:
                apart.append(np.nanmean(np.linalg.norm(misses, axis=1)) / pixel)
        areas = [
            _area(ends[one.name] / pixel, one.tissue) / _area(one.places, one.tissue)
            for one in sound
        ]
        errors = 100 * np.abs(np.array(areas) - 1)
        figures = np.mean(apart), np.median(apart), np.sqrt(np.mean(errors**2)), errors.max()
        row(name, len(cuts), *map(float, figures), *_named(report, cuts), report["seconds"])


def _other_subject(image):
    """Return it smoothly deformed by about three voxels, and where each voxel of it has gone."""
    noise = np.random.default_rng(5).normal(size=(3, *image.shape))
    steps = ndimage.gaussian_filter(noise, (0, 15, 15, 15), mode="wrap")
    steps *= 3 / np.sqrt((steps**2).sum(0).mean())
    data = ndimage.map_coordinates(image.get_fdata(), np.indices(image.shape) + steps, order=3)

    def gone(voxels):
        found = voxels
        for _ in range(10):
            found = voxels - np.transpose(
                [ndimage.map_coordinates(s, found.T, order=1, mode="nearest") for s in steps]
            )
        return move_points(image.affine, found)

    return nibabel.Nifti1Image(data.astype("f4"), image.affine), gone


def _holders():
    """Yield what is cut, the volume that holds it, and where in that its voxels truly lie."""
    t1, t2 = (_canonical(f"multimodal/avg152{one}.nii.gz") for one in ("T1", "T2"))
    yield "Average T1", "its T2", t1, t2, lambda voxels: move_points(t1.affine, voxels)
    head = VOLUMES["Head, T1"]()
    both = np.loadtxt(DATA / "head_t1_flair/s01_rigid.csv", delimiter=",", skiprows=1)
    rigid = np.linalg.lstsq(np.c_[both[:, :3], np.ones(len(both))], both[:, 3:], rcond=None)[0].T
    flair = nibabel.load(DATA / "head_t1_flair/s01_flair.nii.gz")
    yield (
        "Head, T1",
        "its FLAIR",
        head,
        flair,
        lambda voxels: move_points(rigid @ head.affine, voxels),
    )
    atlas = _allen()
    data = atlas.get_fdata()
    other = nibabel.Nifti1Image(
        (np.abs(np.sin(data / 70)) * (data > 10)).astype("f4"), atlas.affine
    )
    yield "Allen atlas", "another contrast", atlas, other, lambda v: move_points(atlas.affine, v)
    yield "Allen atlas", "another shape", atlas, *_other_subject(atlas)


def held(seed=0):
    """[SEED]: with --volume, the mean error in pixels, beside that of the intact volume."""
    errors = "Intact", "Stack", "Within the planes", "Then registered"
    table("Cut", "Volume", *errors, "Named", "Wrongly", "Seconds")
    for name, kind, image, holder, truly in _holders():
        holder.to_filename(WORK / "holder.nii")
        cuts, pixel = list(cut(image, seed)), image.header.get_zooms()[0]
        report, ends = _rebuilt(image, cuts, "--volume", WORK / "holder.nii")
        sound = [one for one in cuts if one.name in ends]
        voxels = np.vstack([one.places[one.tissue] for one in sound])
        misses = np.vstack([ends[one.name][one.tissue] for one in sound]) - (true := truly(voxels))
        intact = claire_py.register(holder, image).apply_to_points(
            move_points(image.affine, voxels)
        )
        normal = nibabel.load(report["folder"] / "volume.nii.gz").affine[:3, 2]
        within = np.cross(misses, normal / np.linalg.norm(normal))
        further = claire_py.register(holder, report["folder"] / "volume.nii.gz")
        errors = (
            np.linalg.norm(one, axis=1).mean() / pixel
            for one in (
                intact - true,
                misses,
                within,
                further.apply_to_points(misses + true) - true,
            )
        )
        row(name, kind, *map(float, errors), *_named(report, cuts), report["seconds"])


def nissl(picture=""):
    """[picture]: the real brain's time and memory; and the manual's picture of it."""
    compile_kernels()
    report = ours("nissl", "stack", DATA / "nissl", "--spacing", "58.88um", "--thickness", "20um")
    table("Sections", "Seconds", "Peak, MiB", "Verdict")
    row(
        len(report["sections"]),
        report["seconds"],
        report["peak_memory_bytes"] >> 20,
        report["verdict"],
    )
    if picture:
        _draw(report["folder"] / "volume.nii.gz")


def _draw(path):
    """Cut the volume in three ways: along a section, and twice across them all."""
    stored = np.asarray(nibabel.load(path).dataobj).T.copy()
    volume = stored.view("u1").reshape(*stored.shape, 3)
    tissue = np.argwhere((volume[..., 1] < 205).mean(0) > 0.3)
    (top, left), (bottom, right) = tissue.min(0) - 6, tissue.max(0) + 7
    volume = volume[:, top:bottom, left:right][::-1, ::-1]  # They were scanned upside down.
    height, width = volume.shape[1:3]
    sagittal, level = volume[:, :, int(0.4 * width)].swapaxes(0, 1), volume[:, int(0.26 * height)]
    cuts = (volume[19], 3 * width), (sagittal, 244), (level, 3 * width)
    resized = (
        Image.fromarray(one).resize((wide, 3 * height), Image.Resampling.BICUBIC)
        for one, wide in cuts
    )
    beside = np.hstack([np.pad(one, ((0, 0), (2, 2), (0, 0))) for one in resized])
    shown = (255 * ((beside - 110.0) / 135).clip(0, 1)).astype("u1")
    Image.fromarray(shown).save(ROOT / "docs/stack.jpg", quality=82)


def stains():
    """Mean landmark distances in pixels, over all ten pairs of five stains."""
    files = {stain: DATA / f"sections/{stain}.jpg" for stain in STAINS}
    tables = {
        s: np.loadtxt(DATA / f"sections/{s}.csv", delimiter=",", skiprows=1) for s in STAINS[1:]
    }
    marks = {"He": tables["CD31"][:, :3], **{stain: one[:, 3:] for stain, one in tables.items()}}
    stacked = {}
    for name, order in (("In order", STAINS), ("By name", sorted(STAINS))):
        report = ours("stains", "stack", *map(files.get, order))
        results = {s: claire_py.load(report["folder"] / "sections" / s) for s in STAINS}
        stacked[name] = results, report["seconds"]
    table("Fixed", "Moving", "Pair by pair", *stacked)
    rows = []
    for fixed, moving in itertools.combinations(STAINS, 2):
        ends = [claire_py.register(files[fixed], files[moving]).apply_to_points(marks[moving])]
        for results, _ in stacked.values():
            inside = results[moving].apply_to_points(marks[moving])
            ends.append(results[fixed].apply_to_points(inside, inverse=True))
        rows.append(
            [float(np.linalg.norm((one - marks[fixed])[:, :2], axis=1).mean()) for one in ends]
        )
        row(fixed, moving, *rows[-1])
    row("Mean", "", *np.mean(rows, 0).tolist())
    row("Seconds", "", "", *(seconds for _, seconds in stacked.values()))


if __name__ == "__main__":
    experiments(__doc__, truth, held, nissl, stains)
