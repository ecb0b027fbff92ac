"""The command, with a fault on one rank in the middle of the solve."""

from unittest import mock

from claire_py.cli.main import main
from claire_py.runtime.launch import join

if join().rank == 1:
    mock.patch(
        "claire_py.kernels.stencils.advect", side_effect=ZeroDivisionError("planted")
    ).start()
main()
