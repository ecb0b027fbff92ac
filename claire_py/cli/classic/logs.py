"""The log files of `claire`."""

from collections.abc import Sequence
from typing import Final

from claire_py.cli.classic.claire import ClaireFlags
from claire_py.cli.classic.files import Files
from claire_py.results.report.resources import resources
from claire_py.runtime.run import Run
from claire_py.solver.history import LevelRecord, summed

_COUNTS: Final = ("steps", "objectives", "gradients", "products", "coarse_products")


def write_logs(flags: ClaireFlags, files: Files, levels: Sequence[LevelRecord], run: Run) -> None:
    everything = flags.logconvergence
    trends = {
        "distance-measure": (flags.logdistance, [level["mismatch"] for level in levels]),
        "regularization": (False, [level["penalty"] for level in levels]),
        "objective": (False, [level["objective"] for level in levels]),
        "gradnorm": (flags.loggradient, [level["gradient"] for level in levels]),
    }
    for name, (wanted, parts) in trends.items():
        if wanted or everything:
            files.write_log(
                f"claire-{name}-trend.log", _numbered([x for part in parts for x in part])
            )
    if flags.logkrylovres:
        solves = [solve for level in levels for solve in level["krylov_residuals"]]
        lines = [line for solve in solves for line in _numbered([1.0, *solve])]
        files.write_log("claire-krylov-method-residual.log", lines)
    if flags.logworkload:
        lines = [f"{name} {value:g}" for name, value in _workload(levels, run).items()]
        files.write_log("registration-performance.log", lines)


def _numbered(values: Sequence[float]) -> list[str]:
    return [f"{i} {value:.6e}" for i, value in enumerate(values)]


def _workload(levels: Sequence[LevelRecord], run: Run) -> dict[str, float]:
    used = resources(run.world, run.seconds)
    figures: dict[str, float] = {count: summed(levels, count) for count in _COUNTS}
    for name in ("seconds", "peak_memory_bytes", "ranks", "threads"):
        figures[name] = used[name]
    kernels = used["kernel_seconds"].items()
    return figures | {f"seconds_in_{name.strip('_')}": seconds for name, seconds in kernels}
