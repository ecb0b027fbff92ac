import importlib.util
import os
import sys

import pytest

from claire_py.runtime import allowance, launchers
from claire_py.runtime.world import World
from tests.support import ROOT, python, refused, run

pytestmark = pytest.mark.stack
GIB = 1 << 30
needs_petsc = pytest.mark.skipif(
    sys.prefix.endswith("oldest") and not importlib.util.find_spec("petsc4py"),
    reason="without conda, only the first environment has PETSc",
)
TASK = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_STEP_ID": "0"}
PMI2 = {"PMI_SIZE": "4", "PMI_RANK": "0", "PMI_JOBID": "7.0", "PMI_FD": "99"}
SHELL = TASK | {"SLURM_PTY_PORT": "40001"}


@pytest.fixture
def environment(monkeypatch):
    for name in list(os.environ):
        if name.startswith(("SLURM_", "PMI", "OMP")):
            monkeypatch.delenv(name)
    return lambda names: [monkeypatch.setenv(*item) for item in names.items()]


@pytest.mark.parametrize(
    "names, ranks",
    [
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, 1),  # A batch script.
        (TASK, 4),
        (TASK | {"SLURM_STEP_NUM_TASKS": "1", "PMIX_RANK": "0"}, 1),
        (TASK | {"SLURM_STEP_ID": "4294967290"}, 1),
        (SHELL | PMI2, 1),
        (SHELL | {"PMIX_RANK": "0"}, 1),
        (SHELL | {"SLURM_PROCID": "2"}, 4),
        (SHELL | {"SLURM_TASK_PID": str(os.getpgrp())}, 4),  # An srun that was typed there.
        (SHELL | PMI2 | {"PMI_SIZE": "3", "MPI_LOCALNRANKS": "3"}, 3),
        (SHELL | {"OMPI_COMM_WORLD_SIZE": "2"}, 2),
        ({"PMIX_RANK": "0"}, None),
        ({"PMI_PORT": "node:1", "PMI_ID": "0"}, None),
    ],
)
def test_the_launched_ranks_are_counted(environment, names, ranks):
    environment(names)
    assert launchers.launched_ranks() == ranks


def test_one_task_needs_no_mpi(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('absent')")
    env = TASK | {"PMIX_RANK": "0", "PYTHONPATH": str(tmp_path)}
    assert "1 rank(s)" in run("doctor", env=env | {"SLURM_STEP_NUM_TASKS": "1"}).stdout
    assert "started on 4 ranks, but mpi4py" in refused("doctor", env=env)


@needs_petsc
def test_petsc_does_not_wait_for_the_other_tasks_of_a_shell():
    said = run("doctor", env=SHELL | PMI2 | {"PMIX_RANK": "0"}).stdout
    assert "1 rank(s)" in said and "built-in optimiser runs instead" not in said


@needs_petsc
def test_a_script_may_use_and_end_mpi_itself(tmp_path):
    python(ROOT / "tests/runtime/own_mpi.py", tmp_path, ranks=2)


@pytest.fixture
def node(monkeypatch, tmp_path, environment):
    """Two ranks, bound to a core each, of a node with plenty."""
    monkeypatch.setattr(allowance, "CGROUPS", tmp_path)
    monkeypatch.setattr(allowance, "MEMBERSHIP", tmp_path / "groups")
    world = World()
    world.cores, world.node_cores, world.node_size = {0}, 2, 2
    return world


@pytest.mark.parametrize(
    "cores", [{"SLURM_CPUS_ON_NODE": "8"}, {"SLURM_JOB_CPUS_PER_NODE": "12(x2),8"}]
)
def test_memory_is_granted_for_each_allocated_core(node, environment, cores):
    environment(cores | {"SLURM_MEM_PER_CPU": "256"})
    assert allowance.memory_per_rank(node) == GIB


@pytest.mark.parametrize(
    "member, files, threads",
    [
        ("0::/job/step", {"job/cpu.max": "600000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("3:cpu,cpuacct:/job", {"cpu,cpuacct/job/cpu.cfs_quota_us": "200000"}, 2),
        ("3:cpu,cpuacct:/job", {"cpu,cpuacct/job/cpu.cfs_quota_us": "-1"}, 8),
    ],
)
def test_threads_keep_to_a_cgroups_quota(node, tmp_path, member, files, threads):
    files = files | {"groups": member, "cpu,cpuacct/job/cpu.cfs_period_us": "50000"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    node.cores, node.node_cores = set(range(16)), 16
    assert allowance.default_threads(node) == threads


def test_windows_is_asked_in_its_own_way(node, monkeypatch):
    class Windows:
        def __getattr__(self, _library):
            return self

        def GlobalMemoryStatusEx(self, status):
            status[1] = 6 * GIB * (status[0] == 64)

        def GetProcessMemoryInfo(self, _process, counters, size):
            counters[1] = GIB * (size == 72)

    monkeypatch.setattr(allowance.ctypes, "windll", Windows(), raising=False)
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(sys, "platform", "win32")
    assert (allowance.memory_per_rank(node), allowance.peak_memory()) == (3 * GIB, GIB)


def test_every_module_loads_without_what_only_unix_has():
    code = (
        "import os, signal, sys, pkgutil, importlib, claire_py\n"
        "sys.modules['resource'] = None\n"
        "del os.sched_yield, os.sched_getaffinity, signal.SIGUSR1\n"
        "for module in pkgutil.walk_packages(claire_py.__path__, 'claire_py.'):\n"
        "    if not any(word in module.name for word in ('cuda', '__main__', 'readers')):\n"
        "        importlib.import_module(module.name)"
    )
    python("-c", code)
