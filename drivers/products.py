"""One Hessian product against ranks, threads and links (section 4.7 of Mang et al.)."""

import json
import math
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import ROOT, WORK, experiments, row, table, timed
from probes import working_clock

from claire_py.fields.halo import GHOST
from claire_py.fields.layout import Layout
from claire_py.fields.transposes import shares_of, transposition
from claire_py.kernels import threads
from claire_py.kernels.fourier import fast_length
from claire_py.runtime.heap import keep_freed_memory
from claire_py.runtime.run import running
from claire_py.runtime.world import Traffic, World
from claire_py.solver import synthetic
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.schedule import Level, Schedule

STEPS = 4
# What the projection assumes of a cluster's network, for each rank.
LATENCY, BANDWIDTH = 2e-6, 0.5e9
_working = working_clock()


def _received():
    """Return the bytes that this host's first link has brought so far."""
    counter = Path("/sys/class/net/eth0/statistics/rx_bytes")
    return int(counter.read_text()) if counter.exists() else 0


def _best(world, work, repeats):
    """Return the figures of the fastest call: means over the ranks, and the busiest one's."""
    found = []
    for _ in range(repeats):
        threads.seconds.clear()
        world.barrier()
        world.traffic, link, began = Traffic(), _received(), time.perf_counter()
        idle = _working()
        work()
        working, sent = _working() - idle, world.traffic.bytes
        figures = {
            "seconds": time.perf_counter() - began,
            "fft": threads.seconds["fourier"],
            "interpolation": threads.seconds["tricubic"],
            "waiting": world.traffic.seconds,
            "bytes": world.traffic.bytes,
            "messages": world.traffic.messages,
            "link": _received() - link,
        }
        means = {name: world.sum(value) / world.size for name, value in figures.items()}
        found.append(means | {"busiest": world.max(working), "most bytes": world.max(sent)})
    return min(found, key=lambda figures: figures["seconds"]) | {
        "busiest": min(figures["busiest"] for figures in found)
    }


def product(size, count=1):
    """SIZE THREADS: one product on the launched ranks; the other experiments call this."""
    with running(count=count) as run:
        keep_freed_memory(True)  # As a solve does that is not short of it.
        images = synthetic.images(space := synthetic.cube((size,) * 3, run.world))
        level = Level(1e-2)
        problem = images.problem(Schedule("ssd", (level,), Regulariser("h1-div", 1)), level, space)
        problem.objective(space.from_velocity(synthetic.velocity(space)))
        gradient, out = problem.gradient(space.zeros()), space.zeros()
        best = _best(run.world, lambda: problem.hessian(gradient, out), 4)
        if run.world.leads:
            print(json.dumps(best))


def transforms(size):
    """SIZE: ours and mpi4py-fft's on the launched ranks; `fft` calls this."""
    from mpi4py import MPI
    from mpi4py_fft.pencil import Pencil, Subcomm

    with running(count=1) as run:
        keep_freed_memory(True)
        space = synthetic.cube((size,) * 3, world := run.world)
        (p, q, _), nodes = space.layout.parts, space.layout
        library = replace(space, fft="mpi4py-fft")
        image = np.random.default_rng(0).random(nodes.local_shape, np.float32)
        before, after = (Layout(world, nodes.shape, parts) for parts in ((p, 1, q), (1, p, q)))
        blocks = [np.zeros(layout.local_shape, "f4") for layout in (before, after)]
        pencil = Pencil(Subcomm(MPI.COMM_WORLD, (p, 1, q)), nodes.shape, axis=1)
        transfer, count = pencil.transfer(pencil.pencil(0), "f4"), shares_of(nodes)

        def transposed():
            moving = [transposition(before, after).start(*blocks, k, count) for k in range(count)]
            for pending in moving:
                pending.wait()

        works = [
            lambda: space.synthesise(space.analyse(image)),
            lambda: library.synthesise(library.analyse(image)),
            transposed,
            lambda: transfer.forward(*blocks),
        ]
        rounds = [[_best(world, work, 2)["seconds"] for work in works] for _ in range(4)]
        if world.leads:
            print(json.dumps(np.min(rounds, axis=0).tolist()))


def _launched(launcher, *words):
    launcher = ["mpiexec", "-n", launcher] if isinstance(launcher, int) else launcher
    return json.loads(timed(*launcher, sys.executable, __file__, *words, "--work", WORK)[1])


def _in_turns(runs, turns, by="seconds"):
    """Return each run's best product. In turns, a slow spell of the machine meets them all."""
    found = [
        [_launched(ranks, "product", size, count) for size, ranks, count in runs]
        for _ in range(turns)
    ]
    return [min(each, key=lambda one: one[by]) for each in zip(*found, strict=True)]


def modelled(size, ranks):
    """Return a rank's bytes and messages in one product, from the sizes alone."""
    world = World()
    world.size = ranks
    p, q, _ = (layout := Layout.pencils(world, (size,) * 3)).parts
    shares = shares_of(layout)
    block, split = size**3 / ranks, [parts for parts in (p, q) if parts > 1]
    ghosts = sum(2 * GHOST * block * parts / size for parts in split)
    # The mean step along an axis, in voxels: the synthetic velocity's mean size is 2 / π².
    reach = size / (2 * math.pi) / STEPS * 2 / math.pi**2
    strays = block * min(1, sum(max(0, reach - 1) * parts / size for parts in split))
    peers = sum(min(parts - 1, 2 * math.ceil(2.5 * reach * parts / size)) for parts in split)
    floats = 6 * sum(block * (1 - 1 / parts) for parts in split) + 2 * STEPS * (ghosts + strays)
    transposes = (p + q - 2) * (6 * shares if shares > 1 else 2)  # Short ones travel together.
    return 4 * floats, transposes + 2 * STEPS * (2 * len(split) + peers * (reach > 0.5))


def _times(runs, turns):
    table("Size", "Ranks", "Threads", "Seconds", "FFT", "Interpolation", "Waiting", "Efficiency")
    found = _in_turns(runs, turns)
    for (size, ranks, count), figures in zip(runs, found, strict=True):
        ideal = found[0]["seconds"] * (size / runs[0][0]) ** 3 / (ranks * count)
        times = (figures[name] for name in ("seconds", "fft", "interpolation", "waiting"))
        row(size, ranks, count, *times, ideal / figures["seconds"])


def strong(size=256, most=2, turns=3):
    """SIZE CORES TURNS: on more ranks, and on more threads."""
    _times([(size, 2**k, 1) for k in range(most.bit_length())] + [(size, 1, most)], turns)


def weak(size=128, most=2, turns=3):
    """SIZE CORES TURNS: the same number of voxels on each rank."""
    sizes = [2 * round(size * 2 ** (k / 3) / 2) for k in range(most.bit_length())]
    _times([(n, 2**k, 1) for k, n in enumerate(sizes)], turns)


def _by_busiest(runs, turns):
    """Ranks may share cores. The projection is for a core each, and the network assumed above."""
    table(
        *("Size", "Ranks", "Busiest rank, CPU s", "MB that it sends", "Messages"),
        *("Projected s", "Projected efficiency"),
    )
    found = _in_turns([(size, ranks, 1) for size, ranks in runs], turns, by="busiest")
    for (size, ranks), one in zip(runs, found, strict=True):
        seconds = one["busiest"] + one["messages"] * LATENCY + one["most bytes"] / BANDWIDTH
        ideal = found[0]["busiest"] * (size / runs[0][0]) ** 3 / ranks
        sent = one["most bytes"] / 1e6, one["messages"]
        row(size, ranks, one["busiest"], *sent, seconds, ideal / seconds)


def strong_on_few_cores(size=256, most=32, turns=2):
    """SIZE RANKS TURNS: strong scaling, by the busiest rank's CPU time outside waiting."""
    _by_busiest([(size, 2**k) for k in range(most.bit_length())], turns)


def weak_on_few_cores(size=128, most=32, turns=2):
    """SIZE RANKS TURNS: weak scaling, likewise."""
    sides = (fast_length(round(size * 2 ** (k / 3)) - 2) for k in range(most.bit_length()))
    _by_busiest([(side, 2**k) for k, side in enumerate(sides)], turns)


def fft(size=256, *counts):
    """SIZE RANKS: a transform there and back, and one transpose, beside mpi4py-fft's."""
    table("Ranks", "Transform, s", "PFFT", "Transpose, s", "Transfer")
    for ranks in counts or (1, 2):
        row(ranks, *_launched(ranks, "transforms", size))


def traffic(size=128):
    """SIZE: counts beside the model, and its projection for 1024³ on 4096 ranks."""
    table("Ranks", "MB a rank", "Model", "Messages a rank", "Model")
    for ranks in (2, 4, 8, 16):
        found, (sent, count) = _launched(ranks, "product", size), modelled(size, ranks)
        row(ranks, found["bytes"] / 1e6, sent / 1e6, found["messages"], count)
    computing, (sent, count) = _launched(1, "product", 64)["seconds"], modelled(1024, 4096)
    print(
        f"\nProjection for one product: {computing:.3f} s computing, and {count} messages of "
        f"{sent / 1e6:.1f} MB in all, which take {count * LATENCY + sent / BANDWIDTH:.3f} s."
    )


def hosts(size=256, rates="10,1", turns=2):
    """SIZE GBITS TURNS: two private hosts with a rank each, which needs root."""
    sys.path.append(str(ROOT))
    from tests.runtime.hosts import Hosts

    table("Gbit/s", "MB sent", "On the link", "Model", "Seconds", "On one host", "Model")
    for rate in str(rates).split(","):
        with tempfile.TemporaryDirectory() as folder, Hosts(folder, 2, f"{rate}gbit") as made:
            near, far = _in_turns([(size, 2, 1), (size, made.launcher(), 1)], turns)
        sent = modelled(size, 2)[0]
        # As if none of the time on the link were hidden.
        most = near["seconds"] + 8 * sent / (float(rate) * 1e9)
        sizes = far["bytes"] / 1e6, far["link"] / 1e6, sent / 1e6
        row(rate, *sizes, far["seconds"], near["seconds"], most)


if __name__ == "__main__":
    experiments(
        __doc__,
        strong,
        weak,
        strong_on_few_cores,
        weak_on_few_cores,
        fft,
        traffic,
        hosts,
        product,
        transforms,
    )
