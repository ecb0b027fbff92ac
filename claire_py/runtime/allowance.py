"""How much of the machine this process may use, and how much it has used."""

import contextlib
import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from claire_py.runtime.launchers import variable
from claire_py.runtime.world import World

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

_cap: int | None = None


def _cgroup_numbers(*names: str) -> list[list[int]]:
    """Return what these files hold together, in each cgroup around this process that sets them."""
    try:
        lines = MEMBERSHIP.read_text().splitlines()
    except OSError:
        return []
    found = []
    for _, controller, path in (line.split(":", 2) for line in lines):
        for group in (Path(path), *Path(path).parents):
            folder = Path(f"{CGROUPS}/{controller}{group}")
            try:
                words = [word for name in names for word in (folder / name).read_text().split()]
            except OSError:
                continue
            if words and all(map(str.isdigit, words)):  # No limit is "max", or −1.
                found.append(list(map(int, words)))
    return found


def default_threads(world: World) -> int:
    """Share the cores that the node's ranks may use, so that none runs two threads."""
    quotas = _cgroup_numbers("cpu.max") + _cgroup_numbers("cpu.cfs_quota_us", "cpu.cfs_period_us")
    cores = min([world.node_cores, *(math.ceil(quota / period) for quota, period in quotas)])
    asked = (variable(name) for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"))
    return max(1, min(len(world.cores), cores // world.node_size, *filter(None, asked)))


def _allocated_cores(world: World) -> int:
    """SLURM grants memory for each of these, however few of them the ranks are bound to."""
    nodes = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_JOB_CPUS_PER_NODE", ""))
    return variable("SLURM_CPUS_ON_NODE") or min(map(int, nodes), default=world.node_cores)


@contextlib.contextmanager
def capped(most: int | None) -> Iterator[None]:
    """Meanwhile, allow each rank no more bytes than that."""
    global _cap
    before, _cap = _cap, most
    try:
        yield
    finally:
        _cap = before


def memory_per_rank(world: World, share: float = 1.0) -> int:
    """Return the bytes that every rank may use, by node, cgroup, SLURM job, ulimit and cap.

    share: of the node's own memory, which other programs need too.
    """
    node, own = _system_limits()
    node, own = int(share * node), own if _cap is None else [*own, _cap]
    limits = _cgroup_numbers("memory.max") + _cgroup_numbers("memory.limit_in_bytes")
    node = min([node, *(numbers[0] for numbers in limits)])
    for name, count in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", _allocated_cores(world))):
        if megabytes := variable(name):
            node = min(node, megabytes * count << 20)
    return int(world.min(min([node // world.node_size, *own])))


def _system_limits() -> tuple[int, list[int]]:
    """Return the node's memory, and this process's own limits."""
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which begins with its size.
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[1], []
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return installed, [limit for limit in limits if limit != resource.RLIM_INFINITY]


def peak_memory() -> int:
    """Return this process's largest resident size so far, in bytes."""
    if sys.platform == "win32":
        counters = (ctypes.c_uint64 * 9)()  # PROCESS_MEMORY_COUNTERS. The handle −1 is our own.
        ctypes.windll.psapi.GetProcessMemoryInfo(ctypes.c_void_p(-1), counters, 72)
        return counters[1]
    try:  # getrusage would count the parent's size before exec.
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])
    except (OSError, IndexError):
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else 1024 * peak


def bytes_text(count: float) -> str:
    return f"{count / 2**30:.1f} GiB" if count >= 2**30 else f"{count / 2**20:.4g} MiB"
