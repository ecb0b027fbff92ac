"""Compile every CUDA kernel to PTX and assemble it; print registers, spills and float64 use.

    python drivers/gpu_assembly.py

Needs the `dev` extra, and no GPU.
"""

import json
import re
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from numba import boolean, cuda, float32, float64, int64

from claire_py.kernels.cuda import loops

PAIR = (float32[::1],) * 4 + (float32[:, ::1],)
SIGNATURES = {
    "products": (*PAIR, int64, int64, int64, int64, boolean, float64[::1]),
    "histogram": (*PAIR, int64, int64, int64, int64, float64[:, :, ::1]),
    "atom_distance": (float32[:, ::1],) * 3 + (float64[::1],),
    "resample": (*PAIR, int64, int64, float32[:, ::1]),
    "filter_along": (float32[:, :, ::1], int64[:, ::1], float32[:, ::1], float32[:, :, ::1]),
}


def assemble(name, architecture):
    target = SimpleNamespace(compute_capability=divmod(architecture, 10))
    # numba-cuda asks the current GPU for the target of the functions that a kernel calls.
    with mock.patch("numba.cuda.dispatcher.get_current_device", return_value=target):
        ptx, _ = cuda.compile_ptx(
            getattr(loops, name).py_func, SIGNATURES[name], cc=target.compute_capability
        )
    ptxas = next(
        Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/ptxas"), shutil.which("ptxas")
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas, "-v", f"-arch=sm_{architecture}", "kernel.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return {
        "kernel": name,
        "sm": architecture,
        "registers": int(re.search(r"Used (\d+) registers", log)[1]),
        "spilled_bytes": sum(map(int, re.findall(r"(\d+) bytes spill stores", log))),
        "float64_additions": len(re.findall(r"\b(?:add|sub)\S*\.f64", ptx)),
        "other_float64": len(re.findall(r"\b(?:mul|fma|div|sqrt|rcp|min|max|abs)\S*\.f64", ptx)),
    }


if __name__ == "__main__":
    for kernel in SIGNATURES:
        for sm in (80, 90):
            print(json.dumps(assemble(kernel, sm)), flush=True)
