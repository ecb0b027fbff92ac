"""report.html: one page with no script and no outside file."""

import html
import platform
import shlex
import sys
from dataclasses import dataclass
from importlib import resources
from string import Template
from typing import Any

from claire_py.kernels import threads
from claire_py.report.pictures import Plane, chart
from claire_py.version import VERSION

FORMAT_VERSION = 1
_LIBRARIES = (
    "numpy",
    "numba",
    "nibabel",
    "h5py",
    "scipy",
    "mpi4py",
    "mpi4py_fft",
    "petsc4py",
    "cupy",
)
_FACTS = {
    "fixed": "Fixed image",
    "moving": "Moving image",
    "series": "Series",
    "command": "Command",
    "metric": "Distance",
    "relative_mismatch": "Relative mismatch",
    "edge_agreement": "Edge agreement, from 0 to 1",
    "det_min": "Least det J",
    "det_max": "Greatest det J",
    "folded_voxels": "Folded voxels",
    "mean_framewise_displacement": "Mean framewise displacement, mm",
    "newton_iterations": "Newton steps",
    "hessian_matvecs": "Hessian products",
    "seconds": "Seconds",
    "peak_memory_bytes": "Peak memory, bytes",
    "ranks": "Ranks",
    "threads": "Threads on each",
    "device": "Device of the linear stages",
    "versions": "Versions",
}


def provenance() -> dict[str, Any]:
    used = {name: sys.modules[name].__version__ for name in _LIBRARIES if sys.modules.get(name)}
    versions = {"claire-py": VERSION, "python": platform.python_version(), **used}
    return {"format_version": FORMAT_VERSION, "command": shlex.join(sys.argv), "versions": versions}


@dataclass(frozen=True)
class Sheet:
    planes: list[Plane]

    def _row(self, title: str, *names: str) -> str:
        cells = threads.each(
            lambda p: "".join(p.mesh() if name == "mesh" else p.picture(name) for name in names),
            self.planes,
        )
        row = "".join(f"<div>{cell}</div>" for cell in cells)
        return f'<h2>{title}</h2><div class="row">{row}</div>'

    def pictures(self) -> str:
        return "\n".join(
            [
                '<input type="radio" name="when" id="before"><label for="before">Before</label>',
                '<input type="radio" name="when" id="after" checked>',
                '<label for="after">After</label>',
                self._row("Moving image", "before", "after"),
                self._row("Fixed image", "fixed"),
                self._row(
                    "The fixed image's edges on the moving image", "edges-before", "edges-after"
                ),
                self._row("Deformed grid, without the linear map", "mesh"),
                self._row(
                    "det J, without the linear map: blue ¼, white 1, red 4, green folded", "det"
                ),
            ]
        )

    def overview(self) -> str:
        """Return a small picture for a notebook."""
        names = ("fixed", "before", "after")
        cells = "".join(f"<td>{self.planes[0].picture(name)}</td>" for name in names)
        heads = "".join(f"<th>{name}</th>" for name in names)
        return f"<table><tr>{heads}</tr><tr>{cells}</tr></table>"


def _words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_words(part)}" for name, part in value.items())
    return f"{value:.4g}" if isinstance(value, float) else html.escape(str(value))


def _convergence(stage: dict[str, Any]) -> str:
    curves, first = {}, 0
    for number, level in enumerate(stage["levels"], 1):
        name = f"{number}. " + "×".join(str(n) for n in level["shape"][::-1] if n > 1)
        name += f", β {level['beta']:.2g}" if "beta" in level else ""
        curves[name] = (range(first, first + len(level["objective"])), level["objective"])
        first += len(level["objective"])
    return chart(f"{stage['stage']}: objective", curves, "step")  # type: ignore[arg-type]


def fill_page(
    report: dict[str, Any], good: bool, pictures: str, title: str, charts: list[str]
) -> str:
    page = Template(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    return page.substitute(
        mood="good" if good else "doubt",
        verdict=_words(report["verdict"]),
        warnings="".join(
            f"<li>{_words(text)}</li>" for text in report["warnings"] if text != report["verdict"]
        ),
        pictures=pictures,
        charts_title=title,
        charts="\n".join(charts),
        facts="\n".join(
            f"<tr><th>{label}</th><td>{_words(report[key])}</td></tr>"
            for key, label in _FACTS.items()
            if key in report
        ),
    )


def render(report: dict[str, Any], sheet: Sheet) -> str:
    charts = [_convergence(stage) for stage in report["stages"] if stage.get("levels")]
    return fill_page(
        report, report["verdict"] not in report["warnings"], sheet.pictures(), "Convergence", charts
    )
