"""What this installation can do, and what to add."""

import importlib.util
import platform
import shutil
from collections.abc import Iterator

import numpy as np

from claire_py.fields.fft import PencilFft
from claire_py.io.extras import LIBRARIES
from claire_py.kernels.jit import cache_directory, writable_cache
from claire_py.results.report.resources import fft_methods
from claire_py.runtime import allowance, devices, launch, petsc, pfft
from claire_py.version import VERSION


def findings() -> Iterator[tuple[str, str]]:
    world = launch.join()
    yield "claire-py", f"{VERSION} on Python {platform.python_version()}, {platform.machine()}"
    memory = allowance.memory_per_rank(world) / 2**30
    yield (
        "Machine",
        f"{world.size} rank(s), each with {allowance.default_threads(world)} thread(s) and "
        f"{memory:.1f} GiB",
    )
    if writable_cache():
        yield "Kernels", f"kept in {cache_directory()}"
    else:
        read = f"read from {cache_directory()}, and otherwise " * bool(cache_directory())
        yield "Kernels", f"{read}compiled on each run; set CLAIRE_PY_CACHE to a writable folder"
    try:
        yield "MPI", f"{launch.mpi_library()}; launcher {shutil.which('mpiexec') or 'not on PATH'}"
    except (ImportError, RuntimeError):
        yield (
            "MPI",
            "none, so one process with threads; "
            "for many, install an MPI and pip install --no-binary mpi4py mpi4py",
        )
    methods = fft_methods(world, PencilFft.name)
    yield "FFT", "; ".join(f"{part}: {name}" for part, name in methods.items())
    if obstacle := pfft.obstacle(np.dtype(np.float32)):
        yield "mpi4py-fft", f"our own transform runs instead, as {obstacle}"
    else:
        yield "mpi4py-fft", "found; ranks use it if it is about as fast, or with --fft mpi4py-fft"
    if obstacle := petsc.obstacle(world):
        yield "PETSc", f"the built-in optimiser runs instead, as {obstacle}"
    else:
        library = petsc.library()
        version = ".".join(map(str, library.Sys.getVersion()))
        uses = "ranks use its TAO, and so does --optimizer tao"
        yield "PETSc", f"{version}, in {np.dtype(library.ScalarType)}; {uses}"
    for line in _gpus():
        yield "GPU", line
    missing = [name for name in LIBRARIES if not importlib.util.find_spec(name)]
    yield (
        "Formats",
        f"without {', '.join(missing)}; pip install 'claire-py[formats]'" if missing else "all",
    )


def _gpus() -> list[str]:
    try:
        count = devices.gpu_count()
    except devices.Obstacle as obstacle:
        return [f"{'unusable' if obstacle.present else 'none'}: {obstacle}"]
    return [f"{index}: {_tried(index)}" for index in range(count)]


def _tried(index: int) -> str:
    try:
        gpu = devices.opened(index)
        devices.exercise(gpu, transform=True)
    except devices.Obstacle as obstacle:
        return f"unusable: {obstacle}"
    return f"{gpu.model}, {gpu.free_bytes() / 2**30:.0f} GiB free; a kernel and cuFFT ran on it"
