"""`motion --deform`: known waves beside suite2p, still films, speed, and breathing."""

import json
import shutil
import sys

import nibabel
import numpy as np
import tifffile
from common import DATA, PEERS, ROOT, WORK, compile_kernels, experiments, ours, row, table, timed
from scipy import ndimage

import claire_py
from claire_py.geometry import move_points

FRAMES = DATA / "twophoton/frames.tif"
RIM = 12  # Pixels that some frames do not show.


def _at(image, places, order=3):
    return ndimage.map_coordinates(image, places, order=order, mode="reflect")


def _waves(kind, count, shape, random):
    """Yield, for each frame, where each of its pixels lies in the still tissue."""
    places, lengths = np.indices(shape), random.uniform(100, 200, (2, 1, 1))
    for number in range(count):
        phases = random.uniform(0, 2 * np.pi, (2, 1, 1))
        if kind == "travelling":
            phases = 2 * np.pi * number / 10 + np.reshape((0, 1.5), (2, 1, 1))
        steps = 2 * np.sin(2 * np.pi * places[::-1] / lengths + phases)
        if kind == "random fields":
            steps = ndimage.gaussian_filter(random.normal(size=places.shape), (0, 30, 30))
            steps *= 1.4 / steps.std()
        yield places + steps


def _saved(frames, name="film"):
    with tifffile.TiffWriter(path := WORK / f"{name}.tif", bigtiff=True) as file:
        for frame in frames:
            file.write(np.rint(frame).clip(0, 65535).astype("u2"), contiguous=True)
    return path


def _by_us(path):
    """Return where in each frame the corrected one's pixels are read."""
    report = ours("film", "motion", path, "--deform", "--axes", "tyx")
    folders = (report["folder"] / "frames" / one["name"] for one in report["frames"])
    warps = np.array([claire_py.load(one).warp.get_fdata().squeeze().T[::-1] for one in folders])
    return warps + np.indices(warps.shape[2:])


def _by_suite2p(path, block):
    timed(PEERS, ROOT / "drivers/peer_suite2p.py", path, block, WORK / "places.npy")
    return np.load(WORK / "places.npy")


def _left(found, truths, own=0):
    """Return how far a pixel's tissue still moves about its mean place. own: the tissue's share."""
    both = zip(found, truths, strict=True)
    tissue = np.array([[_at(part, places, 1) for part in truth] for places, truth in both]) - own
    apart = np.linalg.norm(tissue - tissue.mean(0), axis=1)
    return float(apart[:, RIM:-RIM, RIM:-RIM].mean())


def _tissue_and_noise(count, random):
    """Return the real film's average, and its own noise, shifted at random."""
    frames = tifffile.imread(FRAMES).astype(float)
    frames = np.array([_at(f, at, 0) for f, at in zip(frames, _by_us(FRAMES), strict=True)])
    noise = frames - frames.mean(0)
    shifted = [np.roll(noise[i % 20], random.integers(0, 256, 2), (0, 1)) for i in range(count)]
    return ndimage.gaussian_filter(frames.mean(0), 1) + 2000, np.array(shifted)


def _tools(peer):
    blocks = (96, 64, 32) * (peer != "none")  # Its usual 128 fails on frames of that height.
    others = {f"suite2p, blocks of {n}": lambda path, n=n: _by_suite2p(path, n) for n in blocks}
    return {"claire-py": _by_us, **others}


def waves(peer="suite2p"):
    """[none]: pixels of motion that are left of known waves."""
    random, tools, frames = np.random.default_rng(1), _tools(peer), tifffile.imread(FRAMES)
    tissue, noise = _tissue_and_noise(len(frames), random)
    own = {name: tool(FRAMES) for name, tool in tools.items()}
    table("Film", "Waves", "Before", *tools)
    for kind in ("travelling", "random phases", "random fields"):
        truths = list(_waves(kind, len(frames), tissue.shape, random))
        before = _left([np.indices(tissue.shape)] * len(frames), truths)
        path = _saved(_at(f.astype(float), at) for f, at in zip(frames, truths, strict=True))
        row(
            "The real frames",
            kind,
            before,
            *(_left(t(path), truths, own[n]) for n, t in tools.items()),
        )
        path = _saved(_at(tissue, at) + own for at, own in zip(truths, noise, strict=True))
        row(
            "Their average and noise",
            kind,
            before,
            *(_left(t(path), truths) for t in tools.values()),
        )


def _flashes(count, shape, random):
    places, cells = np.indices(shape), random.uniform(0, shape, (60, 2))
    shapes = np.exp(-((((places - cells[:, :, None, None]) ** 2).sum(1) / 20) ** 2))
    return np.tensordot(
        (random.random((count, 60)) < 0.15) * random.exponential(1, (count, 60)), shapes, 1
    )


def still(peer="suite2p"):
    """[none]: pixels of jitter that a film gains though nothing in it moves."""
    random, tools = np.random.default_rng(2), _tools(peer)
    tissue, noise = _tissue_and_noise(60, random)
    fields = ndimage.gaussian_filter(random.normal(size=(2, *tissue.shape)), (0, 6, 6))
    vessels = np.exp(-((fields[0] / fields[0].std() / 0.25) ** 2)) + (fields[1] > fields[1].std())
    arrival = np.linspace(-0.3, 1, 60)[:, None, None] - np.linspace(0, 0.4, tissue.shape[1])
    changes = {
        "Noise": 0,
        "Cells that flash": 3000 * _flashes(60, tissue.shape, random),
        "Contrast that washes in": 2000 * vessels * (4 * arrival).clip(0, 1),
    }
    truths = [np.indices(tissue.shape, float)] * 60
    table("Film", "Noise", *tools)
    for name, change in changes.items():
        for share in (1, 0.1):
            path = _saved(tissue + change + share * noise)
            row(name, share, *(_left(tool(path), truths) for tool in tools.values()))


def _tiled(noise, random):
    tiles = [np.roll(one, random.integers(0, 256, 2), (0, 1)) for one in random.choice(noise, 8)]
    return np.block([tiles[i : i + 2] for i in range(0, 8, 2)])


def speed(*counts):
    """[COUNT...] [none]: frames of 512² under waves; time and memory."""
    random, peer = np.random.default_rng(3), "none" not in counts
    tissue, noise = _tissue_and_noise(20, random)
    tissue = np.pad(tissue, ((0, 384), (0, 256)), "symmetric")
    shown = [_at(tissue, at) for at in _waves("random phases", 50, (512, 512), random)]
    compile_kernels()
    table("Frames", "Seconds", "Frames a second", "After the reference", "Peak, MiB", "suite2p's")
    for count in [one for one in counts if one != "none"] or (300, 3000):
        path = _saved(shown[i % 50] + _tiled(noise, random) for i in range(count))
        folder = WORK / "film"
        words = "-m", "claire_py", "motion", path, "--deform", "--axes", "tyx", "--overwrite"
        shutil.rmtree(folder, ignore_errors=True)
        seconds, log = timed(sys.executable, *words, "-o", folder)
        built = float([line for line in log.splitlines() if " reference " in line][-1].split()[0])
        peak = json.loads((folder / "report.json").read_text())["peak_memory_bytes"] >> 20
        theirs = peer and count / float(
            timed(PEERS, ROOT / "drivers/peer_suite2p.py", path, 128)[1]
        )
        row(count, seconds, count / seconds, count / (seconds - built), peak, theirs or "")


def _misses(forth, back, landmarks):
    """Return those between the first volume and another, in mm."""
    middle = forth.apply_to_points(landmarks[:, :3]) if forth else landmarks[:, :3]
    found = back.apply_to_points(middle, inverse=True)
    return float(np.linalg.norm(found - landmarks[:, 3:], axis=1).mean())


def _breaths(exhale, inhale, random):
    """Return eight noisy volumes along a pair's map, and points with their true places in each."""
    steps = np.moveaxis(claire_py.register(inhale, exhale).warp.get_fdata()[..., 0, :], -1, 0)
    steps = np.tensordot(np.linalg.inv(inhale.affine[:3, :3]) * (-1, -1, 1), steps, 1)
    data, nodes = exhale.get_fdata(), np.indices(exhale.shape)
    inner = np.argwhere((data > 20)[10:-10, 10:-10, 3:-3])[::499] + np.array((10, 10, 3))
    volumes, tables = [], []
    for depth in np.sin(np.linspace(0, np.pi, 9)[:-1]) ** 2:
        volumes.append(_at(data, nodes + depth * steps) + random.normal(0, 3, data.shape))
        first = inner + depth * steps[(slice(None), *inner.T)].T
        tables.append(np.hstack([move_points(exhale.affine, one) for one in (first, inner)]))
    return volumes, tables[1:]


def breathing():
    """Landmark errors in mm, from exhale to the other volumes, beside those of pairs."""
    table("Series", "Volumes", "Before", "Pair by pair", "motion --deform", "Seconds")
    for person in ("d18", "d26"):
        stem, random = DATA / "liver_breathing" / person, np.random.default_rng(4)
        real = [nibabel.load(f"{stem}_{n}.nii.gz") for n in ("exhale", "inhale1", "inhale2")]
        marks = [np.loadtxt(f"{stem}_inhale{n}.csv", delimiter=",", skiprows=1) for n in (1, 2)]
        for name, (volumes, tables) in {
            "real": ([one.get_fdata() for one in real], marks),
            "made": _breaths(real[0], real[2], random),
        }.items():
            images = [nibabel.Nifti1Image(one.astype("f4"), real[0].affine) for one in volumes]
            nibabel.concat_images(images).to_filename(WORK / "breaths.nii")
            report = ours("breaths", "motion", WORK / "breaths.nii", "--deform")
            first, *others = (
                claire_py.load(report["folder"] / f"frames/{i}") for i in range(len(images))
            )
            pairs = [claire_py.register(images[0], one) for one in images[1:]]
            row(
                f"{person}, {name}",
                len(images),
                np.mean([np.linalg.norm(t[:, :3] - t[:, 3:], axis=1).mean() for t in tables]),
                np.mean(list(map(_misses, [None] * len(pairs), pairs, tables))),
                np.mean(list(map(_misses, [first] * len(pairs), others, tables))),
                report["seconds"],
            )


if __name__ == "__main__":
    experiments(__doc__, waves, still, speed, breathing)
