"""The speed of whole commands, each beside its yardstick in the same run. Use two idle cores."""

import os
import shutil
import sys

import kernels
import nibabel
import numpy as np
from accuracy import COLUMNS, recorded
from common import DATA, ROOT, WORK, best_of, compile_kernels, experiments, ours, row, table, timed
from datasets import PAIRS, suite
from scipy import ndimage

import claire_py

BRIEF = "fast", "default"
UNRELATED = (
    ("mindboggle/s01_t1.nii.gz", "abdomen_mr/c01.nii.gz"),
    ("lung/baseline.nii.gz", "nirep/na01.nii.gz"),
    ("hippocampus/h001.nii.gz", "mouse/m1.nii.gz"),
    ("retina/r24_fixed.png", "histology_lesion3/He.jpg"),
)


def against_greedy(pairs="na02,s02-s01", repeats=3):
    """PAIRS REPEATS: each preset's median run, with accuracy, folds and memory."""
    compile_kernels()
    table("Pair", "Tool", "Of greedy's time", *COLUMNS)
    for name in pairs.split(","):
        seconds = {}
        for tool in ("greedy", "fast", "default", "accurate"):
            runs = [recorded(tool, name) for _ in range(repeats if tool in BRIEF else 1)]
            figures = sorted(runs, key=lambda one: one["seconds"])[len(runs) // 2]
            seconds[tool] = figures["seconds"]
            share = seconds[tool] / seconds["greedy"]
            row(name, tool, share, *(figures.get(key, "") for key in COLUMNS))


def pictures(preset="default"):
    """PRESET: the suite's 2D pairs, start to finish."""
    compile_kernels()
    table("Pair", "Seconds", "Aligned")
    for name, pair in suite("retina", "histology").items():
        report = ours("picture", "register", pair.fixed, pair.moving, "--preset", preset)
        row(name, report["seconds"], report["looks_aligned"])


def in_a_loop(repeats=3):
    """REPEATS: slices of 256 by 256 from Python: one brain's, bent; and those of two brains."""
    pair = PAIRS["na02"]
    here, there = (nibabel.load(f).get_fdata()[:, 22:278, 128] for f in (pair.fixed, pair.moving))
    nodes = np.indices(here.shape)
    bent = ndimage.map_coordinates(here, nodes + 4 * np.sin(nodes[::-1] / 20), order=1)
    table("Moving slice", "Seconds", "Of them for the pose")
    for name, moving in (("The same brain", bent), ("Another brain", there)):
        reports = [claire_py.register(here, moving).report for _ in range(1 + repeats)]
        best = min(reports, key=lambda report: report["seconds"])
        row(name, best["seconds"], best["stages"][0]["seconds"])


def giving_up():
    """Unrelated images: how long the search for a pose takes, and the whole command."""
    compile_kernels()
    table("Fixed", "Moving", "Search, s", "Command, s", "Aligned")
    for names in UNRELATED:
        report = ours("unrelated", "register", *(DATA / name for name in names))
        row(*names, report["stages"][0]["seconds"], report["seconds"], report["looks_aligned"])


def cores(pairs="na02,s02-s01", repeats=2):
    """PAIRS REPEATS: the best time of the default command, by ranks, threads and optimiser."""
    compile_kernels()
    table("Pair", "Ranks", "Threads", "Optimiser", "Seconds", "Times as fast as one core")
    for name in pairs.split(","):
        words = ("register", PAIRS[name].fixed, PAIRS[name].moving)
        times = {(1, 1, "auto"): [], (1, 2, "auto"): [], (2, 1, "builtin"): []}
        for _ in range(repeats):  # In turns, so that a slow spell of the machine meets them all.
            for (ranks, count, optimizer), seconds in times.items():
                report = ours(
                    "cores", *words, "--threads", count, "--optimizer", optimizer, ranks=ranks
                )
                seconds.append(report["seconds"])
        for setting, seconds in times.items():
            row(name, *setting, min(seconds), min(times[1, 1, "auto"]) / min(seconds))


def libraries(pair="s02-s01", turns=7, ranks=2):
    """PAIR TURNS RANKS: the default command with TAO and mpi4py-fft, over that with neither."""
    compile_kernels()
    words = "register", PAIRS[pair].fixed, PAIRS[pair].moving
    flags = [("builtin", "builtin"), ("auto", "auto"), ("builtin", "mpi4py-fft")]
    runs = [
        [ours("libraries", *words, "--optimizer", a, "--fft", b, ranks=ranks) for a, b in flags]
        for _ in range(turns)
    ]
    seconds = np.array([[report["seconds"] for report in turn] for turn in runs])
    table("--optimizer", "--fft", "Ran", "Median seconds", "Median ratio", "Peak, GiB")
    for asked, report, own in zip(flags, runs[-1], seconds.T, strict=True):
        ran = ", ".join(report["stages"][-1][key] for key in ("optimizer", "fft"))
        peak = report["peak_memory_bytes"] / 2**30
        row(*asked, ran, np.median(own), np.median(own / seconds[:, 0]), peak)


def startup():
    """--help, and the demo's 2 mm pair with an empty and with a filled kernel cache."""
    shutil.rmtree(cache := WORK / "empty-cache", ignore_errors=True)
    program, env = (sys.executable, "-m", "claire_py"), os.environ | {"CLAIRE_PY_CACHE": str(cache)}

    def demo():
        timed(*program, "demo", "-o", WORK / "demo", "--overwrite", env=env, cwd=ROOT)

    first, later = best_of(1, demo), best_of(3, demo)
    table("--help, s", "First demo, s", "Later demo, s", "Compiling, s")
    row(best_of(3, lambda: timed(*program, "--help")), first, later, first - later)


def everything():
    """All of the above, and the kernels with their traffic."""
    timings = against_greedy, pictures, in_a_loop, giving_up, cores, startup
    for experiment in (*timings, kernels.solver, kernels.traffic):
        experiment()


if __name__ == "__main__":
    timings = against_greedy, pictures, in_a_loop, giving_up, cores, libraries, startup
    experiments(__doc__, *timings, everything)
