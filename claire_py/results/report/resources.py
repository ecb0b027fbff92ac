"""What a run has used: time, memory, ranks and traffic."""

from dataclasses import asdict

from claire_py.fields import fft, slab_fft, transposes
from claire_py.kernels import threads
from claire_py.kernels.backend import CPU, Backend
from claire_py.kernels.cuda.gpu import Gpu
from claire_py.results.report.contents import Resources
from claire_py.runtime import allowance
from claire_py.runtime.world import World


def fft_methods(world: World, backend: Backend = CPU) -> dict[str, str]:
    return {
        "transforms": fft.METHOD if backend is CPU else slab_fft.METHOD,
        "transposes": transposes.METHOD if world.size > 1 else "none, on one rank",
    }


def resources(world: World, seconds: float, backend: Backend = CPU) -> Resources:
    """Return what the run has used so far. Kernel times and traffic are the first rank's."""
    peak = allowance.peak_memory()
    used: Resources = {
        "seconds": world.max(seconds),
        "peak_memory_bytes": int(world.sum(peak)),
        "largest_rank_memory_bytes": int(world.max(peak)),
        "ranks": world.size,
        "threads": threads.count(),
        "kernel_seconds": dict(sorted(threads.seconds.items(), key=lambda item: -item[1])),
        "traffic": asdict(world.traffic),
        "fft": fft_methods(world, backend),
        "hosts": int(world.sum(world.node_rank == 0)),
    }
    if isinstance(backend, Gpu):
        used["gpu"] = {"model": backend.model, "peak_memory_bytes": int(world.max(backend.peak))}
        if world.size > 1:
            used["gpu"]["cuda_aware_mpi"] = backend.direct
    return used
