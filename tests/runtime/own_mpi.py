"""Run on two ranks: a user's script that has MPI of its own, and ends it."""

import os
import sys

import claire_py
from claire_py.runtime.launch import join
from tests.scenes import section

join()
from mpi4py import MPI  # noqa: E402

assert MPI.Query_thread() == MPI.THREAD_FUNNELED
os.environ["PETSC_OPTIONS"] = "-tao_nls_pc_type none"  # Or TAO would not be considered.
images = section(1.5), section(0)
claire_py.register(*images, stages="rigid", output=sys.argv[1])
if MPI.COMM_WORLD.rank == 1:
    own = claire_py.register(*images, stages="diffeo", initial=sys.argv[1], comm=MPI.COMM_SELF)
    assert own.report["ranks"] == 1
both = claire_py.register(*images, stages="diffeo").report
assert (both["ranks"], both["stages"][0]["optimizer"]) == (2, "tao")
MPI.Finalize()
