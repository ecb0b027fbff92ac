"""The hot loops, each beside a yardstick measured in the same run."""

from unittest import mock

import numpy as np
from common import WORK, best_of, compile_kernels, experiments, ours, row, table
from datasets import MINDBOGGLE, PAIRS
from scipy import ndimage

import claire_py
from claire_py.fields.filters import convolution
from claire_py.fields.pyramid import PyramidLevel
from claire_py.fields.volume import Volume, filter_separably
from claire_py.geometry import homogeneous
from claire_py.kernels import stencils, threads, vectors
from claire_py.kernels.interpolation import Points, interpolate
from claire_py.linear.measures import Measure
from claire_py.results.container import read_result
from claire_py.runtime.world import ALONE
from claire_py.solver import synthetic


def _unrecorded():
    """A recorded step would count as one kernel."""
    return mock.patch.object(threads, "recorded", lambda step, _: step)


def solver():
    """One core, on a real registration's departure points; shares are of that whole command."""
    pair = MINDBOGGLE["s02-s01"]
    compile_kernels()
    with _unrecorded():
        result = claire_py.register(
            pair.fixed, pair.moving, threads=1, output=WORK / "kernels", overwrite=True
        )
    spent, whole = dict(threads.seconds), result.report["seconds"]
    maps = read_result(WORK / "kernels", ALONE).mapping.flows
    space = synthetic.cube(maps[len(maps) // 2].velocity.grid.shape, ALONE)
    shape, coarse = space.grid.shape, maps[0].velocity
    velocity = 2 * np.array(
        [ndimage.zoom(part, np.divide(shape, part.shape), order=1) for part in coarse.local]
    )
    image = np.random.default_rng(0).random(shape, "f4")
    padded = space.halo.pad(image)
    out = space.halo.empty(1, "f4")
    force = velocity.copy()
    coefficients = space.from_velocity(velocity)
    points = Points(velocity, 0.25, (0, 0, 0))
    window = space.halo.window("f4")
    box = np.full(5, 0.2)
    threads.set_count(1)
    loops = {  # The work, and the bytes that it must move for each voxel.
        "tricubic": (lambda: interpolate(padded, window, points, out), 20),
        "trilinear": (lambda: interpolate(padded, window, points, out, order=1), 20),
        "fourier": (lambda: space.velocity(coefficients, force), 48),
        "body_force": (lambda: stencils.body_force(1e-9, padded, padded, force, add=True), 28),
        "advection": (lambda: stencils.advect(1, velocity, padded, out, add=False), 20),
        "filter": (
            lambda: filter_separably(
                space.layout, image, [convolution(n, box, "wrap") for n in shape]
            ),
            24,
        ),
        "combination": (lambda: vectors.combine(1, force, 1e-9, velocity, force), 36),
    }
    bandwidth = 2 * force.nbytes / best_of(5, lambda: np.copyto(force, velocity))
    table("Kernel", "Share of the run, %", "ns a voxel", "Times the least that memory allows")
    seconds = {name: best_of(5, work) for name, (work, _) in loops.items()}
    for name, (_, traffic) in loops.items():
        share = sum(s for kernel, s in spent.items() if kernel.startswith(name)) / whole
        row(
            name,
            100 * share,
            seconds[name] / image.size * 1e9,
            seconds[name] * bandwidth / (traffic * image.size),
        )
    some = (np.indices(shape) + 0.25 * velocity)[:, shape[0] // 2 - 5 : shape[0] // 2 + 5]
    rivals = (
        loops["tricubic"][0],
        lambda: ndimage.map_coordinates(image, some, order=3, prefilter=False),
    )
    # In turns, so that a slow spell of the machine meets both.
    turns = [[best_of(1, work) for work in rivals] for _ in range(15)]
    mine, theirs = 1e9 * np.min(turns, axis=0) / (image.size, some[0].size)
    print(f"\nCopying runs at {bandwidth / 1e9:.1f} GB/s.")
    print(f"tricubic: {mine:.1f} ns, map_coordinates: {theirs:.0f} ns, ratio {theirs / mine:.1f}.")


def _arrays_in(things):
    for thing in things:
        if isinstance(thing, np.ndarray):
            yield thing
        elif isinstance(thing, tuple | list):
            yield from _arrays_in(thing)


def traffic(pairs="na02,s02-s01"):
    """PAIRS: a whole command, against a plain copy of the bytes that its kernels are handed."""
    sizes = []

    def counting(run):
        def counted(loop, *arguments, **options):
            enclosed = [cell.cell_contents for cell in getattr(loop, "__closure__", None) or ()]
            arrays = _arrays_in([*arguments, *enclosed])
            sizes.append(sum({array.ctypes.data: array.nbytes for array in arrays}.values()))
            return run(loop, *arguments, **options)

        return counted

    table("Pair", "Seconds", "GB", "A copy, GB/s", "Traffic alone, s", "Ratio")
    for name in pairs.split(","):
        files = PAIRS[name].fixed, PAIRS[name].moving
        seconds = min(ours("traffic", "register", *files)["seconds"] for _ in range(2))
        sizes.clear()
        names = "share", "partial_sums", "piecewise"
        wrapped = {name: counting(getattr(threads, name)) for name in names}
        with mock.patch.multiple(threads, **wrapped), _unrecorded():
            claire_py.register(*files, output=WORK / "traffic", overwrite=True)
        a, b = np.ones((2, 400, 400, 400), "f4")
        speed = 2 * a.nbytes / best_of(5, lambda a=a, b=b: threads.copy(a, b))
        least = sum(sizes) / speed
        row(name, seconds, sum(sizes) / 1e9, speed / 1e9, least, seconds / least)


def linear_measures(*sizes):
    """SIZES: value, gradient and Hessian, in milliseconds (Rühaak et al.)."""
    table("Size", "Threads", "Trilinear resampling", "SSD", "NGF", "MI")
    matrix = homogeneous([[1, 0.05, 0], [-0.05, 1, 0.02], [0, -0.02, 1]], 0.3)
    for size in sizes or (64, 128, 256):
        images = synthetic.images(synthetic.cube((size,) * 3, ALONE))
        levels = [
            PyramidLevel(Volume(image.grid, ALONE, image.local[0]), None)
            for image in (images.terms[0].fixed, images.terms[0].moving)
        ]
        measures = [Measure(metric, *levels, ALONE) for metric in ("ssd", "ngf", "mi")]
        for count in (1, 2):
            threads.set_count(count)
            works = [measures[0].resampled, *measures]
            row(size, count, *(1e3 * best_of(2, lambda work=work: work(matrix)) for work in works))


if __name__ == "__main__":
    experiments(__doc__, solver, traffic, linear_measures)
