"""The page of a study: a row for each subject, the worst first."""

import html
from collections.abc import Mapping, Sequence
from urllib.parse import quote

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import move_points
from claire_py.pose.verdict import ALIGNED, FAILED, UNCERTAIN
from claire_py.results.likeness import anatomy_in, sketched
from claire_py.results.report.contents import CommonReport, SummaryRow
from claire_py.results.report.facing import Facing
from claire_py.results.report.page import fill_page
from claire_py.results.report.pictures import Plane
from claire_py.results.report.slices import middle_planes
from claire_py.results.summary import ERROR

_FIGURES = {
    "correlation": "correlation",
    "extent": "extent",
    "deformation_mm": "deformation in mm",
    "volume_ratio": "volume",
}
_OUTLINES = (
    '<label><input type="checkbox" id="outlines" checked>'
    "The target's outlines, which should follow each subject's anatomy</label>"
)


def planes_through(fixed: Volume, warped: Volume, facing: Facing, pixels: int) -> list[Plane]:
    """Return those through the middle of the anatomy, where no registration has left any."""
    sketches, windows = sketched(fixed, warped, warped)
    middle = fixed.world.broadcast(anatomy_in(fixed.grid, *sketches)[0])
    return middle_planes(fixed, warped, windows, facing, middle, pixels)


def labelled_planes(image: Volume, labels: Volume, facing: Facing) -> list[Plane]:
    """Return those through the middle of the regions, with their borders as the edges."""
    thin, pixels = labels.thinned(100_000), max(image.grid.shape)
    nodes = np.argwhere((thin.local != 0) | (not thin.local.any()))
    middle = np.rint(move_points(image.grid.to_index @ thin.grid.affine, nodes.mean(0))).astype(int)
    planes = middle_planes(image, image, sketched(image, image, image)[1], facing, middle, pixels)
    for axis, plane in enumerate(planes):
        picks = [np.arange(n) for n in image.grid.shape]
        picks[axis] = middle[axis : axis + 1]
        regions = facing.flat(labels.picked(picks).local, axis).repeat(3, 0).repeat(3, 1)
        down, across = (np.diff(regions, axis=a, append=regions.take([-1], a)) for a in (0, 1))
        plane.layers["edges"] = (down != 0) | (across != 0)
    return planes


def shown_above(title: str, planes: Sequence[Plane], *layers: str) -> str:
    pictures = "".join(plane.stacked(*layers) for plane in planes)
    return f'<h2>{title}</h2><div class="glance" id="target">{pictures}</div>'


def _mood(row: SummaryRow) -> str:
    if row["verdict"] in (ERROR, FAILED):
        return "failed"
    return "outlier" * bool(row["verdict"] != ALIGNED or row["flags"] or row["reason"])


def _row(row: SummaryRow, picture: str, folder: str) -> str:
    name = html.escape(row["name"])
    if row.get("page"):
        link = quote(f"{folder}{row['name']}/report.html", errors="surrogateescape")
        name = f'<a href="./{html.escape(link)}">{name}</a>'
    remarks = filter(None, (row["reason"], row["flags"] and f"Outlier: {row['flags']}"))
    lines = [f"<strong>{name}</strong>: {row['verdict']}", *map(html.escape, remarks)]
    if figures := row.get("likeness"):
        lines.append(
            ", ".join(f"{title} {figures.get(key):.3g}" for key, title in _FIGURES.items())
        )
    lines += [f"<small>{html.escape(warning)}</small>" for warning in row.get("warnings", [])]
    return f'<tr class="{_mood(row)}"><td>{"<br>".join(lines)}</td><td>{picture}</td></tr>'


def render_study(
    report: CommonReport,
    rows: Sequence[SummaryRow],
    pictures: Mapping[str, str],
    folder: str,
    above: str = "",
    charts: Sequence[str] = (),
) -> str:
    """pictures: by the subjects' names. folder: begins the paths of their results."""
    table = "".join(_row(row, pictures.get(row["name"], ""), folder) for row in rows)
    body = (
        f'{above}<h2>Subjects, the worst first</h2>{_OUTLINES}<table id="subjects">{table}</table>'
    )
    mood = UNCERTAIN if any(map(_mood, rows)) else ALIGNED
    # What is said of one subject stands in its row.
    said = tuple(
        f"{row['name']}{more}" for row in rows for more in (": ", " is an outlier", " is left")
    )
    report = report | {"warnings": [one for one in report["warnings"] if not one.startswith(said)]}
    return fill_page(report, mood, body, "Convergence", list(charts))
