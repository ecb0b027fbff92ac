"""Time, memory and traffic against ranks and size (section 4.7 of Mang et al.), and restarts."""

import math
import subprocess
import sys
import time

import nibabel
import numpy as np
from common import C2, WORK, experiments, ours, row, table, timed
from datasets import MINDBOGGLE, NIREP
from scoring import score

from claire_py.diffeo import synthetic
from claire_py.diffeo.recipe import Level, Recipe
from claire_py.kernels import threads
from claire_py.parallel.halo import GHOST
from claire_py.parallel.layout import Layout
from claire_py.parallel.world import Traffic, World
from claire_py.runtime.run import running
from claire_py.spectral.regularisation import Regulariser

STEPS = 4
# What the projection assumes of a cluster's network, for each rank.
LATENCY, BANDWIDTH = 2e-6, 0.5e9


def product(size, count=1):
    """SIZE THREADS: one Hessian product on the launched ranks; the other experiments call this."""
    with running(count=count) as run:
        scene, level = synthetic.scene(space := synthetic.cube((size,) * 3, run.world)), Level(1e-2)
        problem = scene.problem(Recipe("ssd", (level,), Regulariser("h1-div", 1)), level, space)
        problem.objective(space.from_velocity(synthetic.velocity(space)))
        gradient, out, best = problem.gradient(space.zeros()), space.zeros(), [math.inf]
        for _ in range(3):
            threads.seconds.clear()
            run.world.barrier()
            run.world.traffic, began = Traffic(), time.perf_counter()
            problem.hessian(gradient, out)
            traffic, spent = run.world.traffic, threads.seconds
            figures = [
                time.perf_counter() - began,
                spent["fourier"],
                spent["tricubic"],
                traffic.seconds,
                traffic.bytes,
                traffic.messages,
            ]
            best = min(best, (run.world.sum(np.array(figures)) / run.world.size).tolist())
        if run.world.leads:
            print(*best)


def measured(size, ranks, count=1):
    return list(
        map(
            float,
            timed(
                "mpiexec",
                "-n",
                ranks,
                sys.executable,
                __file__,
                "product",
                size,
                count,
                "--work",
                WORK,
            )[1].split(),
        )
    )


def modelled(size, ranks):
    """Return a rank's bytes and messages in one product, from the sizes alone."""
    world = World()
    world.size = ranks
    p, q, _ = Layout.pencils(world, (size,) * 3).parts
    block, split = size**3 / ranks, [parts for parts in (p, q) if parts > 1]
    ghosts = sum(2 * GHOST * block * parts / size for parts in split)
    # The mean step along an axis, in voxels: the synthetic velocity's mean size is 2 / π².
    reach = size / (2 * math.pi) / STEPS * 2 / math.pi**2
    strays = block * min(1, sum(max(0, reach - 1) * parts / size for parts in split))
    peers = sum(min(parts - 1, 2 * math.ceil(2.5 * reach * parts / size)) for parts in split)
    floats = 6 * sum(block * (1 - 1 / parts) for parts in split) + 2 * STEPS * (ghosts + strays)
    return 4 * floats, 6 * (p + q - 2) + 2 * STEPS * (2 * len(split) + peers * (reach > 0.5))


def _times(title, runs):
    table(
        title,
        "Ranks",
        "Threads",
        "Seconds",
        "FFT",
        "Interpolation",
        "Waiting",
        "ns a voxel and core",
    )
    for size, ranks, count in runs:
        figures = measured(size, ranks, count)
        row(size, ranks, count, *figures[:4], figures[0] * ranks * count / size**3 * 1e9)


def strong(size=256, most=2):
    """SIZE CORES: one Hessian product on more ranks, and on more threads."""
    _times("Size", [(size, 2**k, 1) for k in range(most.bit_length())] + [(size, 1, most)])


def weak(size=128, most=2):
    """SIZE CORES: the same number of voxels on each rank."""
    _times(
        "Size", [(2 * round(size * 2 ** (k / 3) / 2), 2**k, 1) for k in range(most.bit_length())]
    )


def traffic(size=128):
    """SIZE: counts beside the model, and its projection for 1024³ on 4096 ranks."""
    table("Ranks", "MB a rank", "Model", "Messages a rank", "Model")
    for ranks in (2, 4, 8, 16):
        (*_, sent, messages), (bytes_, count) = measured(size, ranks), modelled(size, ranks)
        row(ranks, sent / 1e6, bytes_ / 1e6, messages, count)
    computing, (bytes_, count) = measured(64, 1)[0], modelled(1024, 4096)
    print(
        f"\nProjection for one product: {computing:.3f} s computing, and {count} messages of "
        f"{bytes_ / 1e6:.1f} MB"
    )
    print(f"in all, which take {count * LATENCY + bytes_ / BANDWIDTH:.3f} s.")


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


def kills(count=20, preset="default"):
    """COUNT PRESET: SIGKILL at random moments, each time resumed on another rank count."""
    pair, random, folder = MINDBOGGLE["s02-s01"], np.random.default_rng(0), WORK / "killed"
    words = ["register", pair.fixed, pair.moving, "--preset", preset]
    unbroken = ours("unbroken", *words)
    for number in range(count + 1):
        command = [
            "mpiexec",
            "-n",
            1 + number % 2,
            sys.executable,
            "-m",
            "claire_py",
            *words,
            "-o",
            folder,
            "--quiet",
        ]
        process = subprocess.Popen(
            [*map(str, command), "--resume" if number else "--overwrite"], stdout=subprocess.DEVNULL
        )
        try:
            process.wait(random.uniform(0.1, 0.7) * unbroken["seconds"] if number < count else None)
        except subprocess.TimeoutExpired:
            subprocess.run(["pkill", "-KILL", "-f", f"claire_py.*{folder}"], check=False)
            process.wait()
        for path in folder.glob("[!.]*.nii.gz"):
            nibabel.load(path).get_fdata(dtype="f4")  # Raises if it is half written.
    table("Unbroken Dice", "After the kills")
    row(
        *(score(place / "warp.nii.gz", pair)["dice_mean"] for place in (unbroken["folder"], folder))
    )


if __name__ == "__main__":
    experiments(__doc__, strong, weak, traffic, memory, ranks, kills, product)
