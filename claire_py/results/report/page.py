"""report.html: one page with no outside file, in which only our own script may run."""

import base64
import hashlib
import html
from collections.abc import Sequence
from importlib import resources
from string import Template
from typing import cast

from claire_py.pipeline.records import LevelTrace
from claire_py.pose.verdict import VerdictEvidence
from claire_py.results.report.contents import PAPERS, CommonReport, Report
from claire_py.results.report.pictures import chart
from claire_py.results.report.viewer import SliceSheet
from claire_py.runtime.world import World
from claire_py.stored import Json

_FACTS = {
    "fixed": "Fixed image",
    "moving": "Moving image",
    "series": "Series",
    "target": "Target",
    "volume": "Volume that holds the shape",
    "thickness_mm": "From plane to plane, mm",
    "command": "Command",
    "metric": "Distance",
    "relative_mismatch": "Relative mismatch",
    "edge_agreement": "Edge agreement, from 0 to 1",
    "landmark_error_mm": "Mean distance between the landmarks, mm",
    "det_min": "Least det J",
    "det_max": "Greatest det J",
    "folded_voxels": "Folded voxels",
    "mean_framewise_displacement": "Mean framewise displacement, mm",
    "mean_deformation_voxels": "Mean of the subjects' deformations, voxels",
    "groups": "Groups of ranks",
    "newton_iterations": "Newton steps",
    "hessian_matvecs": "Hessian products",
    "coarse_shape": "Coarse grid, as the full one did not fit",
    "seconds": "Seconds",
    "peak_memory_bytes": "Peak memory, bytes",
    "ranks": "Ranks",
    "threads": "Threads on each",
    "device": "Device",
    "versions": "Versions",
}


def _words(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_words(part)}" for name, part in value.items())
    return f"{value:.4g}" if isinstance(value, float) else html.escape(str(value))


def _convergence(stage: Json) -> str:
    curves, first = dict[str, tuple[Sequence[float], Sequence[float]]](), 0
    for number, level in enumerate(cast(list[LevelTrace], stage["levels"]), 1):
        name = f"{number}. " + "×".join(str(n) for n in level["shape"][::-1] if n > 1)
        name += f", β {level.get('beta'):.2g}" if "beta" in level else ""
        curves[name] = (range(first, first + len(level["objective"])), level["objective"])
        first += len(level["objective"])
    return chart(f"{stage['stage']}: objective", curves, "step")


def _evidence(evidence: VerdictEvidence) -> str:
    columns = {
        "block_mm": "Block size, mm",
        "tolerance_mm": "Tolerance, mm",
        "blocks": "Blocks",
        "agreeing": "Agreeing",
        "by_chance": "By chance",
    }
    heads = "".join(f"<th>{label}</th>" for label in columns.values())
    rows = [
        "".join(f"<td>{scale.get(key):.3g}</td>" for key in columns) for scale in evidence["scales"]
    ]
    supports = (
        "Small blocks of one image were sought in the other. The support of a pose is the log of "
        "the odds, from where they match, that it is right. "
        "Before any deformation, the support of this pose is {pose_support:.0f}, where "
        "{support_needed:.0f} is needed. The best other pose that was tried has "
        "{rival_support:.0f}, and the best reflection {mirror_support:.0f}."
    )
    gains = (
        " The deformation's mean strain is {strain:.2f}. It predicts where the blocks matched "
        "with a gain of {gain:.2f} over the linear map, where {gain_needed:.2f} is needed."
    )
    text = supports.format(**evidence)
    if (deformation := evidence.get("deformation")) is not None and deformation["gain_needed"]:
        text += gains.format(**deformation)
    table = "".join(f"<tr>{row}</tr>" for row in (heads, *rows))
    return f'<h2>Evidence</h2><table id="evidence">{table}</table><p>{text}</p>'


def fill_page(report: CommonReport, mood: str, pictures: str, title: str, charts: list[str]) -> str:
    page = Template(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    script = resources.files(__package__).joinpath("slices.js").read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return page.substitute(
        script=f"<script>{script}</script>" * ('type="range"' in pictures),
        script_hash=f"sha256-{digest}",
        mood=mood,
        verdict=_words(report["verdict"]),
        warnings="".join(
            f"<li>{_words(text)}</li>" for text in report["warnings"] if text != report["verdict"]
        ),
        pictures=pictures,
        charts_title=f"<h2>{title}</h2>" * bool(charts),
        papers="".join(f"<li>{_words(paper)}</li>" for paper in PAPERS),
        charts="\n".join(charts),
        facts="\n".join(
            f"<tr><th>{label}</th><td>{_words(report.get(key))}</td></tr>"
            for key, label in _FACTS.items()
            if key in report
        ),
    )


def render(report: Report, sheet: SliceSheet, world: World) -> str:
    charts = [_convergence(stage) for stage in report["stages"] if stage.get("levels")]
    outcome = report["evidence"]["outcome"]
    mood = (
        "uncertain" if outcome == "aligned" and report["verdict"] in report["warnings"] else outcome
    )
    body = sheet.pictures(world) + _evidence(report["evidence"])
    return fill_page(report, mood, body, "Convergence", charts)
