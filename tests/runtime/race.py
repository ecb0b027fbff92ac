"""Run on ranks: the choice of a transform follows the slowest rank's clock."""

from unittest import mock

from claire_py.options import Options
from claire_py.pipeline import libraries
from claire_py.runtime.launch import join
from claire_py.solver.synthetic import cube

world = join()
space = cube((16, 16, 16), world)
timed = libraries.choose_fft(Options(), space)
assert timed == world.broadcast(timed) and timed in ("builtin", "mpi4py-fft")
for theirs, chosen in ((1.09, "mpi4py-fft"), (1.11, "builtin")):
    seconds = {"builtin": 1.0, "mpi4py-fft": theirs if world.rank else 0.5}
    with mock.patch.object(libraries, "_seconds", lambda rival, _, known=seconds: known[rival.fft]):
        assert libraries.choose_fft(Options(), space) == chosen
        assert libraries.choose_fft(Options(lean=True), space) == "builtin"
