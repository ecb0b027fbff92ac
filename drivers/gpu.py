"""The GPU beside the CPU. With CLAIRE_PY_EMULATE_GPU=1, all but the timings need no GPU."""

import itertools
import math
import os
import sys
import tempfile
import time

import nibabel
import numpy as np
from common import DATA, WORK, best_of, experiments, ours, row, table
from gpu_calls import counting
from scipy import ndimage

import claire_py
from claire_py.fields.pyramid import PyramidLevel
from claire_py.fields.scatter import ScatterPlan
from claire_py.geometry import homogeneous
from claire_py.kernels import threads
from claire_py.kernels.bounds import atom_distance
from claire_py.kernels.interpolation import Points
from claire_py.linear.measures import Measure
from claire_py.runtime import devices
from claire_py.runtime.run import running
from claire_py.runtime.world import ALONE
from claire_py.solver import synthetic

BRAINS = {
    "nirep": ("na01", "na02", "na01_seg", "na02_seg"),
    "mindboggle": ("s01_t1", "s02_t1", "s01_dkt31", "s02_dkt31"),
}
DEVICES = ("cuda", "cpu")


def files_of(name):
    return [DATA / name / f"{stem}.nii.gz" for stem in BRAINS[name]]


def dice(result, name):
    return claire_py.evaluate(result, labels=files_of(name)[2:])["labels"]["dice_mean"]


def stage_seconds(report, name):
    return next(stage["seconds"] for stage in report["stages"] if stage["stage"] == name)


def require_real_gpu():
    if devices.emulating():
        sys.exit("gpu.py: the emulation's times say nothing of a GPU; unset CLAIRE_PY_EMULATE_GPU")


def calls(name="nirep"):
    """[SET]: launches and waits of a default run. A real GPU needs nvidia-cuda-cupti."""
    options = {"device": "cuda", "threads": 1, "output": WORK / "calls", "overwrite": True}
    with counting() as counted:
        result = claire_py.register(*files_of(name)[:2], **options)
    table("GPU", "Launches", "Waits", "Peak, MiB", "Mean Dice")
    model, peak = (result.report["gpu"][key] for key in ("model", "peak_memory_bytes"))
    row(model, counted.launches, counted.waits, peak >> 20, dice(result, name))


def _second_call(pair, device):
    began, report = time.perf_counter(), claire_py.register(*pair, device=device).report
    return time.perf_counter() - began, stage_seconds(report, "diffeo")


def brains(names="nirep,mindboggle", kinds="cuda,cpu", runs=5):
    """[SETS DEVICES RUNS]: medians of whole commands, and of later calls from Python."""
    require_real_gpu()
    titles = "Command, s", "Its diffeo stage", "Later call, s", "Its diffeo stage"
    table("Set", "Device", *titles, "Mean Dice", "Folds")
    for name, device in itertools.product(names.split(","), kinds.split(",")):
        claire_py.register(*(pair := files_of(name)[:2]), device=device)
        later = [_second_call(pair, device) for _ in range(runs)]
        wholes = [ours("gpu", "register", *pair, "--device", device) for _ in range(runs)]
        commands = [(whole["seconds"], stage_seconds(whole, "diffeo")) for whole in wholes]
        times = np.median(np.hstack([commands, later]), 0)
        row(name, device, *times, dice(wholes[-1]["folder"], name), wholes[-1]["folded_voxels"])


def first(name="nirep"):
    """[SET]: the first command after installing, which compiles, beside the second."""
    require_real_gpu()
    table("First command, s", "Second, s")
    with tempfile.TemporaryDirectory() as empty:
        os.environ.update(CLAIRE_PY_CACHE=empty, CUPY_CACHE_DIR=empty, CUDA_CACHE_PATH=empty)
        words = "gpu", "register", *files_of(name)[:2], "--device", "cuda"
        row(*(ours(*words)["seconds"] for _ in range(2)))


def textured_pair(side):
    """Return two images whose content fills them, which is the most that a solve can need."""
    random = np.random.default_rng(0)
    scene = ndimage.gaussian_filter(random.normal(size=(side,) * 3).astype("f4"), 1.0)
    scene += 4 * ndimage.gaussian_filter(random.normal(size=scene.shape).astype("f4"), 4.0)
    nodes = np.indices(scene.shape, "f4")
    bent = ndimage.map_coordinates(
        scene, nodes + 1.5 * np.sin(nodes[[1, 2, 0]] / 9), order=1, mode="nearest"
    )
    return [nibabel.Nifti1Image(image, np.eye(4)) for image in (scene, bent)]


def memory(side=192):
    """[SIDE]: the GPU's peak beside the prediction, for each way to solve."""
    pair, ssd = textured_pair(side), {"metric": "ssd", "beta": 1e-2}
    ways = {
        "default": {},
        "accurate": {"preset": "accurate"},
        "ssd": ssd | {"preconditioner": "shifted"},
        "ssd, two-level": ssd | {"preconditioner": "two-level"},
        "ssd, newton": ssd | {"solver": "newton"},
        "ssd, lbfgs": ssd | {"solver": "lbfgs"},
        "ncc": {"metric": "ncc"},
        "ngf": {"metric": "ngf"},
        "mi": {"metric": "mi"},
        "a further pair": {"also": [pair]},
    }
    table("Options", "Peak, MiB", "Predicted, MiB", "Voxels of the solver")
    for name, options in ways.items():
        report = claire_py.register(*pair, stages="diffeo", device="cuda", **options).report
        stage, peak = report["stages"][-1], report["gpu"]["peak_memory_bytes"]
        voxels = max(math.prod(level["shape"]) for level in stage["levels"])
        row(name, peak >> 20, stage["predicted_gpu_bytes"] >> 20, voxels)


def loop(count=100):
    """[COUNT]: the GPU's free memory, while a program registers pairs and keeps their results."""
    results = []
    table("Pairs", "Free on the GPU, MiB")
    for number in range(1, count + 1):
        pair = textured_pair(24 + number % 5)
        results.append(
            claire_py.register(*pair, stages="diffeo", metric="ssd", beta=0.1, device="cuda")
        )
        if number in (1, 5) or number % 25 == 0:
            row(number, devices.opened(0).free_bytes() >> 20)


def sizes(*sides):
    """[SIDE...]: whole commands on small pairs, which show where a GPU begins to pay."""
    require_real_gpu()
    table("Voxels", "GPU, s", "CPU, s")
    for side in sides or (32, 48, 64, 96, 128):
        paths = [WORK / f"{role}.nii" for role in ("fixed", "moving")]
        for image, path in zip(textured_pair(side), paths, strict=True):
            nibabel.save(image, path)
        row(
            side**3,
            *(ours("gpu", "register", *paths, "--device", one)["seconds"] for one in DEVICES),
        )


def _operations(backend):
    space = synthetic.cube((256,) * 3, ALONE, backend=backend)
    images, velocity = synthetic.images(space), synthetic.velocity(space)
    plan = ScatterPlan(space.halo, Points(velocity, 0.12, (0, 0, 0)))  # Up to five voxels.
    padded, out = space.halo.pad(images.terms[0].moving.local), space.field(1)
    spare = space.field(3)
    yield "A copy of three components", lambda: threads.copy(velocity, spare), ""
    yield "Tricubic interpolation", lambda: plan.sample(padded, out), ""
    yield "Trilinear interpolation", lambda: plan.sample(padded, out, order=1), ""
    yield "A velocity's FFT, and back", lambda: space.velocity(space.from_velocity(velocity)), ""
    levels = [
        PyramidLevel(image.holding(image.local[0]), None)
        for image in (images.terms[0].fixed, images.terms[0].moving)
    ]
    for metric, paper in (("ssd", ""), ("ngf", 127), ("mi", "")):
        measure = Measure(metric, *levels, ALONE)
        yield (
            f"Linear {metric}, with derivatives",
            lambda m=measure: m(homogeneous(shift=0.4)),
            paper,
        )
    random = np.random.default_rng(0)
    atoms, matrix, samples = (
        random.normal(0, 0.5, shape).astype("f4")
        for shape in ((50, 13), (3, 4), (4, 128 * 128 * 10))
    )
    samples = backend.put(samples)
    yield (
        "Distance of 50 atoms, at 128×128×10",
        lambda: atom_distance(atoms, matrix[None], samples),
        390,
    )


def kernels():
    """Single operations at 256³, beside the papers' GPUs."""
    require_real_gpu()
    times = {}
    for device, repeats in zip(DEVICES, (20, 1), strict=True):
        with running() as run:
            devices.choose(run, device, math.inf)
            for name, work, paper in _operations(run.backend):

                def repeated(work=work, repeats=repeats, backend=run.backend):
                    for _ in range(repeats):
                        work()
                    backend.get(backend.zeros((1,), "f4"))

                times.setdefault((name, paper), []).append(1e3 * best_of(4, repeated) / repeats)
    table("Operation", "GPU, ms", "CPU, ms", "The paper's GPU, ms")
    for (name, paper), both in times.items():
        row(name, *both, paper)


if __name__ == "__main__":
    experiments(__doc__, calls, brains, first, memory, loop, sizes, kernels)
