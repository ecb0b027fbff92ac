"""What a run has used: time, memory, ranks and traffic."""

from dataclasses import asdict

from claire_py.fields import transposes
from claire_py.fields.fft import PencilFft
from claire_py.fields.library_fft import LibraryFft
from claire_py.fields.slab_fft import SlabFft
from claire_py.kernels import threads
from claire_py.kernels.backend import CPU, Backend
from claire_py.kernels.cuda.gpu import Gpu
from claire_py.results.report.contents import Resources
from claire_py.runtime import allowance
from claire_py.runtime.world import World


def fft_methods(world: World, name: str) -> dict[str, str]:
    moved = "mpi4py-fft, by Alltoallw" if name == LibraryFft.name else transposes.METHOD
    return {"transforms": name, "transposes": moved if world.size > 1 else "none, on one rank"}


def resources(
    world: World, seconds: float, backend: Backend = CPU, fft: str | None = None
) -> Resources:
    """Return what the run has used so far. Kernel times and traffic are the first rank's.

    fft: the name of the solver's transform, if it may not be the backend's usual one.
    """
    peak = allowance.peak_memory()
    used: Resources = {
        "seconds": world.max(seconds),
        "peak_memory_bytes": int(world.sum(peak)),
        "largest_rank_memory_bytes": int(world.max(peak)),
        "ranks": world.size,
        "threads": threads.count(),
        "kernel_seconds": dict(sorted(threads.seconds.items(), key=lambda item: -item[1])),
        "traffic": asdict(world.traffic),
        "fft": fft_methods(world, fft or (PencilFft if backend is CPU else SlabFft).name),
        "hosts": int(world.sum(world.node_rank == 0)),
    }
    if isinstance(backend, Gpu):
        used["gpu"] = {"model": backend.model, "peak_memory_bytes": int(world.max(backend.peak))}
        if world.size > 1:
            used["gpu"]["cuda_aware_mpi"] = backend.direct
    return used
