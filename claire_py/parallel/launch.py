"""Finds out how this process was started, and how much of the machine it may use."""

import functools
import math
import os
import resource
import sys
from pathlib import Path

from claire_py.errors import InputError
from claire_py.parallel.world import ALONE, Communicator, World

_RANK_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_worlds: dict[int, World] = {}


def launched_ranks() -> int:
    """Return the number of copies that mpiexec or srun started."""
    for name in _RANK_COUNTS:
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    return 1


def join(comm: Communicator | None = None) -> World:
    """Return the world of a communicator; by default, of all the ranks that were launched."""
    if comm is None:
        return _launched_world()
    if comm.size == 1:
        return ALONE
    key = comm.py2f()
    if key not in _worlds or comm.Compare(_worlds[key].comm) > 1:
        _worlds[key] = World(comm.Dup())
    return _worlds[key]


@functools.cache
def _launched_world() -> World:
    ranks = launched_ranks()
    if ranks == 1 and "PMIX_RANK" not in os.environ:
        return ALONE
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"started on {ranks} ranks, but mpi4py does not load ({str(error).splitlines()[0]}); "
            "pip install --no-binary mpi4py 'claire-py[mpi]', or start one process"
        ) from error
    if MPI.COMM_WORLD.size < ranks:
        raise InputError(
            f"started on {ranks} ranks, but MPI sees {MPI.COMM_WORLD.size}; "
            "use the launcher of the MPI that mpi4py was built with"
        )
    return World(MPI.COMM_WORLD.Dup())


def abort_all() -> None:
    """End every launched rank, after a failure that the others cannot know of."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.size > 1:
        mpi.COMM_WORLD.Abort(1)


def mpi_library() -> str:
    from mpi4py import MPI

    return " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0")


def cgroup_values(*names: str) -> list[list[str]]:
    """Return the words of these files in this process's cgroups and in all that contain them."""
    try:
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    values = []
    for _, controller, path in (line.split(":", 2) for line in lines):
        for folder in (Path(path), *Path(path).parents):
            for name in names:
                try:
                    values.append(
                        Path(f"/sys/fs/cgroup/{controller}{folder}/{name}").read_text().split()
                    )
                except OSError:
                    continue
    return values


def default_threads(world: World) -> int:
    """Share the cores that the node's ranks may use, so that none runs two threads."""
    cores = world.node_cores
    for quota, period in cgroup_values("cpu.max"):
        if quota.isdigit():
            cores = min(cores, math.ceil(int(quota) / int(period)))
    threads = min(len(world.cores), cores // world.node_size)
    for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            threads = min(threads, int(os.environ[name]))
    return max(1, threads)


def memory_per_rank(world: World) -> int:
    """Return the bytes that every rank may use, by node, cgroup, SLURM job and ulimit."""
    node = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    node += [
        int(v[0]) for v in cgroup_values("memory.max", "memory.limit_in_bytes") if v[0].isdigit()
    ]
    for name, count in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", world.node_cores)):
        if os.environ.get(name, "").isdigit() and int(os.environ[name]):
            node.append(int(os.environ[name]) * count << 20)
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    own = [limit for limit in limits if limit != resource.RLIM_INFINITY]
    return int(world.min(min([min(node) // world.node_size, *own])))


def peak_memory() -> int:
    """Return this process's largest resident size so far, in bytes."""
    try:  # getrusage would count the parent's size before exec.
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])
    except (OSError, IndexError):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else 1024 * peak
