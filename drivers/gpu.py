"""On a machine with a GPU: check it against the CPU, and time it beside the papers' figures.

python drivers/gpu.py
"""

import sys

import numpy as np
from common import ROOT, best_of, mean_apart, row, table

import claire_py
from claire_py.diffeo import synthetic
from claire_py.geometry import homogeneous
from claire_py.kernels.linear_sums import CPU
from claire_py.linear.measures import Measure
from claire_py.parallel.world import ALONE
from claire_py.runtime import devices
from claire_py.spectral.pyramid import Level


def compare(name, works, paper=""):
    gpu, cpu = (np.asarray(work()) for work in works)
    difference = float(np.abs(gpu - cpu).max() / np.abs(cpu).max())
    row(name, difference, *(1e3 * best_of(3, work) for work in works), paper)
    return difference < 1e-3


def main():
    if obstacle := devices.obstacle():
        sys.exit(f"gpu.py: {obstacle}")
    both, agree = (devices.choose("cuda", ALONE), CPU), []
    scene, matrix = synthetic.scene(synthetic.cube((256,) * 3, ALONE)), homogeneous(shift=0.4)
    levels = [Level(image.holding(image.block[0]), None) for image in (scene.fixed, scene.moving)]
    table("Work", "Relative difference", "GPU, ms", "CPU, ms", "The paper's GPU, ms")
    for metric, paper in (("ssd", ""), ("ngf", 127), ("mi", "")):
        measures = [Measure(metric, *levels, ALONE, device) for device in both]
        agree.append(
            compare(f"{metric} at 256³", [lambda m=m: m(matrix).hessian for m in measures], paper)
        )
    random = np.random.default_rng(0)
    arrays = [
        both[0].upload(random.normal(0, 0.5, shape).astype("f4"))
        for shape in ((50, 13), (3, 4), (4, 128 * 128 * 10))
    ]
    agree.append(
        compare(
            "DC at 128×128×10, 50 atoms", [lambda d=d: d.atom_distance(*arrays) for d in both], 390
        )
    )
    files = sorted((ROOT / "claire_py/demo_data").glob("*.nii.gz"))
    reports = [
        claire_py.register(*files, stages="affine", metric="ngf", device=device)
        for device in ("cuda", "cpu")
    ]
    apart = mean_apart(*(result.affine for result in reports), random.uniform(-60, 60, (99, 3)))
    row(
        "NGF registration of the demo pair",
        f"{apart:.3g} mm",
        *(1e3 * r.report["stages"][0]["seconds"] for r in reports),
        "330 at 256³",
    )
    if not all(agree) or apart > 0.1 or both[0].name != "cuda":
        sys.exit("gpu.py: the GPU disagrees with the CPU, or ran out of memory")


if __name__ == "__main__":
    main()
