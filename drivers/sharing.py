"""How much of a whole command many threads or ranks can share, as two cores can tell."""

import json
import sys

import numpy as np
from common import ROOT, WORK, best_of, compile_kernels, experiments, ours, row, table, timed
from datasets import PAIRS

from claire_py.kernels import threads
from claire_py.kernels.correlation import moments_of

PROBE = ROOT / "drivers/probes.py"


def _probed(probe, *words, ranks=1):
    """Return the command's seconds, and the probe's figures for each rank."""
    launcher = ["mpiexec", "-n", ranks] if ranks > 1 else []
    out = ("-o", WORK / "probed", "--overwrite", "--quiet")
    seconds, said = timed(*launcher, sys.executable, PROBE, probe, *words, *out)
    return seconds, json.loads(said)


def machine(cores=2):
    """CORES: what they gain on a loop that stays in the cache, and on a large copy."""
    small, (a, b) = np.ones((2, 38, 38, 70), "f4"), np.ones((2, 400, 400, 400), "f4")

    def loop(_):
        for _ in range(200):
            moments_of(small, (32, 32, 64), None, 0.1, 0.0)

    works = lambda: threads.side_by_side(loop, range(cores)), lambda: threads.copy(a, b)
    seconds = np.full((2, 2), np.inf)
    for _ in range(5):
        for times, count in zip(seconds, (1, cores), strict=True):
            threads.set_count(count)
            times[:] = np.minimum(times, [best_of(2, work) for work in works])
    table("Cores", "Gain of a loop", "Gain of a copy")
    row(cores, *(seconds[0] / seconds[1]).tolist())


def among_threads(pairs="na02,s02-s01", cores=2, repeats=3):
    """PAIRS CORES REPEATS: their gain, and the part of one thread's run that 16 cannot share."""
    compile_kernels()
    table(
        *("Pair", "One thread, s", f"{cores} threads, s", "Gain", "Pieces of work"),
        *("Outside shared kernels, %", "Outside shared tasks too, %", "Imports, %"),
    )
    for name in pairs.split(","):
        words = "register", PAIRS[name].fixed, PAIRS[name].moving
        turns = [
            [ours("threads", *words, "--threads", count)["seconds"] for count in (1, cores)]
            for _ in range(repeats)
        ]
        one, many = np.min(turns, axis=0).tolist()
        runs = [_probed("threads", *words, "--threads", 16) for _ in range(repeats)]
        seconds, (found,) = min(runs, key=lambda run: run[0])
        outside = seconds - found["kernels"]
        parts = outside, outside - found["tasks"], found["imports"]
        row(name, one, many, one / many, found["pieces"], *(100 * t / seconds for t in parts))
    machine(cores)


def among_ranks(pairs="na02,s02-s01", *counts):
    """PAIRS RANKS: CPU seconds outside waiting and imports. The ranks may share few cores."""
    compile_kernels()
    table("Pair", "Ranks", "Busiest rank, s", "Of one process's", "Median rank, s", "Most MB sent")
    for name in pairs.split(","):
        words, alone = ("register", PAIRS[name].fixed, PAIRS[name].moving, "--threads", 1), None
        for count in (1, *(counts or [16])):
            found = _probed("ranks", *words, ranks=count)[1]
            seconds, sent = ([one[key] for one in found] for key in ("working", "bytes"))
            alone = alone or max(seconds)
            shares = max(seconds), max(seconds) / alone, float(np.median(seconds))
            row(name, count, *shares, max(sent) / 1e6)


if __name__ == "__main__":
    experiments(__doc__, among_threads, among_ranks, machine)
