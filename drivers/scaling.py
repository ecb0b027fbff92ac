"""Whole commands: their memory against ranks and size, and what a restart costs."""

import re
import shutil
import subprocess
import sys
import time

import nibabel
import numpy as np
from common import C2, WORK, compile_kernels, experiments, ours, row, table
from datasets import MINDBOGGLE, NIREP, PAIRS
from scoring import score


def memory(*sizes):
    """SIZES: the peak of `synthetic --lean`, everything counted."""
    table("Size", "Bytes a voxel", "Predicted", "Seconds", "Fine level, ns a voxel and product")
    for size in sizes or (128, 256, 448):
        report = ours("memory", "synthetic", size, "--lean", "--format", "nii")
        stage = report["stages"][0]
        fine = stage["levels"][-1]["seconds"] / stage["levels"][-1]["products"]
        row(
            size,
            report["peak_memory_bytes"] / size**3,
            stage["predicted_bytes_per_rank"] / size**3,
            report["seconds"],
            fine / size**3 * 1e9,
        )


def ranks(*counts):
    """RANKS: the largest rank's memory on a real pair, and the warp against one rank's."""
    files = [WORK / "fixed.nii", WORK / "moving.nii"]
    for source, path in zip((NIREP["na02"].fixed, NIREP["na02"].moving), files, strict=True):
        nibabel.load(source).to_filename(path)
    idle = ours("idle", "synthetic", 16, "--lean", ranks=2)["largest_rank_memory_bytes"]
    table("Ranks", "Largest rank less an idle one, MiB", "Largest difference from one rank, voxels")
    for count in (1, *(counts or [8])):
        report = ours(
            f"ranks{count}",
            "register",
            *files,
            *C2[:5],
            "1e-2",
            "--lean",
            "--format",
            "nii",
            ranks=count,
        )
        one, these = (nibabel.load(WORK / f"ranks{n}/warp.nii").dataobj for n in (1, count))
        row(
            count,
            (report["largest_rank_memory_bytes"] - idle) / 2**20,
            float(np.abs(np.subtract(one, these)).max()),
        )


def distributed(size=512, count=8):
    """SIZE RANKS: one solve of `synthetic --lean`, against the same on one rank."""
    compile_kernels()
    idle = ours("idle", "synthetic", 16, "--lean", ranks=2)["largest_rank_memory_bytes"]
    table("Ranks", "Products", "Largest rank, MiB", "Less an idle one", "From one rank's, voxels")
    for n in (1, count):
        words = "synthetic", size, "--lean", "--format", "nii", "--save", "warp"
        report = ours(f"distributed{n}", *words, ranks=n)
        one, these = (nibabel.load(WORK / f"distributed{k}/warp.nii").dataobj for k in (1, n))
        apart = max(np.abs(one[:, :, k] - these[:, :, k]).max() for k in range(size))
        peak = report["largest_rank_memory_bytes"]
        row(n, report["hessian_matvecs"], peak / 2**20, (peak - idle) / 2**20, float(apart))


def _started(words, ranks, *more):
    command = ["mpiexec", "-n", ranks, sys.executable, "-m", "claire_py", *words, *more]
    return subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True)


def _killed_after(seconds, process, folder):
    """Return what it had printed."""
    try:
        return process.communicate(timeout=seconds)[0]
    except subprocess.TimeoutExpired:
        subprocess.run(["pkill", "-KILL", "-f", f"^{sys.executable} .*{folder}"], check=False)
        return process.communicate()[0]


def resume(pairs="na02,s02-s01", ranks=2, percent=70):
    """PAIRS RANKS PERCENT: SIGKILL after that part of a whole run's time, then --resume."""
    compile_kernels()
    table(
        "Pair", "Whole, s", "Resumed, s", "Ratio", "Steps repeated", "Mean change of the warp, mm"
    )
    for name in pairs.split(","):
        words, folder = ["register", PAIRS[name].fixed, PAIRS[name].moving], WORK / "killed"
        whole = ours("unbroken", *words, ranks=ranks)
        shutil.rmtree(folder, ignore_errors=True)
        first = _started(words, ranks, "-o", folder)
        said, began = _killed_after(percent / 100 * whole["seconds"], first, folder), time.time()
        said += _started(words, ranks, "-o", folder, "--resume").communicate()[0]
        seconds, steps = time.time() - began, re.findall(r"diffeo +(.* step [1-9]\d*):", said)
        a, b = (nibabel.load(f / "warp.nii.gz").get_fdata() for f in (whole["folder"], folder))
        change = float(np.linalg.norm(a - b, axis=-1).mean())
        repeated = len(steps) - len(set(steps))
        row(name, whole["seconds"], seconds, seconds / whole["seconds"], repeated, change)


def kills(count=20, preset="default"):
    """COUNT PRESET: SIGKILL at random moments, each time resumed on another rank count."""
    pair, random, folder = MINDBOGGLE["s02-s01"], np.random.default_rng(0), WORK / "killed"
    words = ["register", pair.fixed, pair.moving, "--preset", preset]
    unbroken = ours("unbroken", *words)
    for number in range(count + 1):
        process = _started(
            words, 1 + number % 2, "-o", folder, "--resume" if number else "--overwrite"
        )
        seconds = random.uniform(0.1, 0.7) * unbroken["seconds"]
        _killed_after(seconds if number < count else None, process, folder)
        for path in folder.glob("[!.]*.nii.gz"):
            nibabel.load(path).get_fdata(dtype="f4")  # Raises if it is half written.
    table("Unbroken Dice", "After the kills")
    row(
        *(score(place / "warp.nii.gz", pair)["dice_mean"] for place in (unbroken["folder"], folder))
    )


if __name__ == "__main__":
    experiments(__doc__, memory, ranks, distributed, kills, resume)
