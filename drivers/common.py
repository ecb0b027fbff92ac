"""What the drivers share: the data, timed commands, and tables.

The data and the scoring scripts are in ../shared, or in $CLAIRE_PY_SHARED. The peers live in an
environment of their own, whose python is $CLAIRE_PY_PEERS. Outputs go to $CLAIRE_PY_WORK.
"""

import argparse
import compileall
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from claire_py.geometry import about, homogeneous, move_points

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("CLAIRE_PY_SHARED", ROOT.parent / "shared"))
DATA = SHARED / "data"
PEERS = os.environ.get("CLAIRE_PY_PEERS", sys.executable)
WORK = Path(os.environ.get("CLAIRE_PY_WORK", Path.home() / ".cache/claire-py/benchmarks"))
C2 = ("--stages", "diffeo", "--metric", "ssd", "--beta", "5.5e-4")


@dataclass(frozen=True)
class Pair:
    fixed: Path
    moving: Path
    scoring: tuple
    aligned: bool = False


def _brains(folder, fixed, moving, image, labels, *extra, aligned=False):
    files = [
        DATA / folder / f"{name}{kind}.nii.gz"
        for kind in (image, labels)
        for name in (fixed, moving)
    ]
    return Pair(*files[:2], ("--labels", *files[2:], "--mask", files[0], *extra), aligned)


NIREP = {
    n: _brains("nirep", "na01", n, "", "_seg", "--max-label", 32, aligned=True)
    for n in ("na02", "na03", "na10", "na11")
}
MINDBOGGLE = {
    f"{m}-{f}": _brains("mindboggle", f, m, "_t1", "_dkt31")
    for f, m in (("s01", "s02"), ("s01", "s03"), ("s02", "s03"))
}
LUNG_MASK = DATA / "lung/baseline_mask.nii.gz"
LUNG = Pair(
    DATA / "lung/baseline.nii.gz",
    DATA / "lung/followup.nii.gz",
    ("--landmarks", DATA / "lung/landmarks_ras.csv", "--mask", LUNG_MASK),
)
PAIRS = NIREP | MINDBOGGLE | {"lung": LUNG}


def timed(*command, **options):
    """Return a whole command's seconds, and what it printed."""
    began = time.perf_counter()
    done = subprocess.run(
        list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, **options
    )
    return time.perf_counter() - began, done.stdout


def ours(name, *words, ranks=1):
    """Run claire-py; return its report, with the whole command's seconds and its folder."""
    launcher = ["mpiexec", "-n", ranks] if ranks > 1 else []
    shutil.rmtree(folder := WORK / name, ignore_errors=True)
    seconds, _ = timed(
        *launcher, sys.executable, "-m", "claire_py", *words, "-o", folder, "--quiet"
    )
    return json.loads((folder / "report.json").read_text()) | {"seconds": seconds, "folder": folder}


def compile_kernels():
    """Run the demo, so that the first timed command does not pay for compiling."""
    ours("demo", "demo")


def score(warp, pair):
    return json.loads(timed(sys.executable, SHARED / "tools/score.py", warp, *pair.scoring)[1])


def row(*cells):
    print(
        "| "
        + " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
        + " |",
        flush=True,
    )


def table(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))


def best_of(count, work):
    times = []
    for _ in range(count):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def experiments(description, *functions):
    """Run the experiment named on the command line. Further words are its arguments."""
    named = {function.__name__: function for function in functions}
    lines = [f"  {name:<18}{function.__doc__}" for name, function in named.items()]
    parser = argparse.ArgumentParser(
        description=description,
        epilog="\n".join(lines),
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("experiment", choices=named)
    parser.add_argument("arguments", nargs="*")
    chosen = parser.parse_args()
    WORK.mkdir(parents=True, exist_ok=True)
    compileall.compile_dir(ROOT / "claire_py", quiet=2)  # As pip does, for the peers too.
    named[chosen.experiment](*(int(word) if word.isdigit() else word for word in chosen.arguments))


def centre_of(image):
    return move_points(image.affine, (np.array(image.shape[:3]) - 1) / 2)


def random_motion(random, centre, degrees, millimetres):
    turn = Rotation.from_euler(
        "xyz", random.uniform(-degrees, degrees, 3), degrees=True
    ).as_matrix()
    return homogeneous(shift=random.uniform(-millimetres, millimetres, 3)) @ about(centre, turn)


def moved(image, matrix, margin=0):
    """Resample, so that what was at x lies at matrix · x, on the same lattice with a margin."""
    affine = image.affine @ homogeneous(shift=-margin)
    to_old = np.linalg.inv(matrix @ image.affine) @ affine
    data = ndimage.affine_transform(
        image.get_fdata(), to_old, output_shape=np.add(image.shape, 2 * margin)
    )
    return nibabel.Nifti1Image(data.astype("f4"), affine)


def foreground(image, step=97):
    data = image.get_fdata()
    return move_points(image.affine, np.argwhere(data > 0.2 * data.max())[::step])


def mean_apart(a, b, points):
    return float(np.linalg.norm(move_points(a, points) - move_points(b, points), axis=1).mean())
