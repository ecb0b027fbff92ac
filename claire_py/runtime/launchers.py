"""What mpiexec and srun tell a process through its environment. It needs no MPI to read."""

import contextlib
import os
from collections.abc import Iterator

_MPIEXEC_COUNTS = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_ID", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
_HYDRA = "MPI_LOCALNRANKS"
_SHELL_STEPS = ("4294967290", "-6")  # The step in which salloc starts a shell.


def variable(*names: str) -> int | None:
    """Return the first of these environment variables that holds a whole number."""
    return next((int(os.environ[n]) for n in names if os.environ.get(n, "").isdigit()), None)


def _by_mpiexec() -> bool:
    return bool(variable(_HYDRA, *_MPIEXEC_COUNTS))


def _typed_in_an_allocation() -> bool:
    """A shell from `srun --pty` or `salloc` passes on the variables of all the job's tasks."""
    env = os.environ
    by_slurm = "PMI_SIZE" not in env or "PMI_JOBID" in env
    if _by_mpiexec() or not by_slurm or variable("SLURM_PROCID"):
        return False
    if env.get("SLURM_STEP_ID") in _SHELL_STEPS:
        return True
    if "SLURM_PTY_PORT" not in env:
        return False
    # An srun that is typed there passes that on too, but its tasks have no terminal.
    task = variable("SLURM_TASK_PID")
    try:
        return task != os.getpgrp() and os.readlink(f"/proc/{task}/fd/0").startswith("/dev/pts/")
    except OSError:
        return True


def launched_ranks() -> int | None:
    """Return the number of copies that were started together, or None if only MPI can tell."""
    if _typed_in_an_allocation():
        return 1
    if "PMI_ID" in os.environ and "PMI_PORT" in os.environ:  # mpiexec -pmi-port
        return None
    count = variable(*_MPIEXEC_COUNTS, "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
    return None if count is None and "PMIX_RANK" in os.environ else count or 1


def fewest_ranks() -> int:
    """Return how many copies there must be, even where the launcher gives no count."""
    return launched_ranks() or max(1 + launched_rank(), variable(_HYDRA) or 1)


def launched_rank() -> int:
    return variable(*_RANKS) or 0


def environment_of_one() -> dict[str, str]:
    """Return that for a child process, which must not take itself for a rank."""
    told = ("OMPI_", "PMI_", "PMIX_", "MV2_COMM_", "MPI_LOCAL", "SLURM_STEP_", "SLURM_PROCID")
    return {name: value for name, value in os.environ.items() if not name.startswith(told)}


@contextlib.contextmanager
def hidden_if_alone() -> Iterator[None]:
    """An MPI that starts in here does not wait for other tasks, or need to suit the launcher."""
    ours = ("SLURM_", "PMI_", "PMIX_") if launched_ranks() == 1 and not _by_mpiexec() else ()
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if name.startswith(ours)}
    try:
        yield
    finally:
        os.environ.update(hidden)
