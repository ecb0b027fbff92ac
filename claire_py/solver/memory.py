"""What a solve holds for each voxel (§3.5), rounded up from the peaks that the drivers print."""

from typing import NamedTuple

from claire_py.options import Options
from claire_py.runtime import petsc


class Footprint(NamedTuple):
    """Bytes a voxel, of a solve on the host and of one on a GPU."""

    host: int
    gpu: int


_ONE_SIDED, _SYMMETRIC = Footprint(170, 200), Footprint(260, 200)
_EXTRAS = {
    "two-level": Footprint(45, 25),
    "mpi4py-fft": Footprint(28, 0),
    "newton": Footprint(70, 80),
    "lbfgs": Footprint(130, 130),
    "channel": Footprint(70, 90),
}
_TAO_VECTORS = 8


def footprint(options: Options, channels: int = 1) -> Footprint:
    """An option that is still "auto" counts as its cheapest choice, and a metric as its dearest."""
    features = options.preconditioner, options.solver, options.fft, *["channel"] * (channels - 1)
    parts = [_EXTRAS[one] for one in features if one in _EXTRAS]
    parts.append(_ONE_SIDED if options.metric == "ssd" else _SYMMETRIC)
    width = 8 if options.precision == "double" else 4
    host = sum(part.host for part in parts) * width // 4
    host += 3 * _TAO_VECTORS * petsc.scalar_bytes() if options.optimizer == "tao" else 0
    return Footprint(host, sum(part.gpu for part in parts))
