"""The page of a template: the average, and a row for each subject."""

import html
from urllib.parse import quote

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import FileGrid
from claire_py.results.report.contents import TemplateReport
from claire_py.results.report.page import fill_page
from claire_py.results.report.pictures import chart, png

_PIXELS, _SMALL = 600, 96
_COLUMNS = {
    "correlation": "Correlation with the template",
    "deformation_mm": "Mean deformation, mm",
    "volume_ratio": "Volume over the template's",
}


def _cut(image: Volume, file_grid: FileGrid, axis: int, pixels: int) -> str:
    """Return the middle plane across an axis."""
    grid = image.grid
    picks = [np.arange(0, n, -(-n // pixels)) for n in grid.shape]
    picks[axis] = np.array([grid.shape[axis] // 2])
    values = np.nan_to_num(image.picked(picks).local.squeeze(axis), posinf=0, neginf=0)
    low, top = np.percentile(values, (0.5, 99.8))
    way = -1 if file_grid.photograph else 1
    height, width = np.delete(grid.spacing * grid.shape, axis)
    greys = 255 * ((values - low) / (top - low or 1)).clip(0, 1)
    return png(greys[::way, ::way], None, "cut", width / height)


def thumbnail(image: Volume, file_grid: FileGrid) -> str:
    return _cut(image, file_grid, 0, _SMALL)


def cuts(image: Volume, file_grid: FileGrid) -> list[str]:
    return [_cut(image, file_grid, axis, _PIXELS) for axis in range(1 if image.grid.planar else 3)]


def render_study(report: TemplateReport, average: list[str], thumbnails: dict[str, str]) -> str:
    cells = "".join(f'<td width="340">{picture}</td>' for picture in average)
    heads = "".join(f"<th>{title}</th>" for title in ("Subject", "Aligned", *_COLUMNS.values(), ""))
    rows = []
    for one in sorted(report["subjects"], key=lambda one: not one["outlier"]):
        link = html.escape(f"subjects/{quote(one['name'], errors='surrogateescape')}/report.html")
        figures = "".join(f"<td>{one.get(key):.3g}</td>" for key in _COLUMNS)
        name = html.escape(one["name"])
        remark = one["outlier"] and f"Outlier: {html.escape(one['outlier'])}"
        rows.append(
            f'<tr class="{"outlier" * bool(remark)}"><td><a href="{link}">{name}</a></td>'
            f'<td width="96">{thumbnails[one["name"]]}</td>{figures}<td>{remark}</td></tr>'
        )
    body = (
        f'<h2>The average</h2><table id="average"><tr>{cells}</tr></table>'
        f'<h2>Subjects</h2><table id="subjects"><tr>{heads}</tr>{"".join(rows)}</table>'
    )
    changes = report["changes"]
    curve = chart("Change of the average", {"rms": (range(1, len(changes) + 1), changes)}, "round")
    doubtful = report["left_out"] or any(one["outlier"] for one in report["subjects"])
    return fill_page(report, "uncertain" if doubtful else "aligned", body, "Convergence", [curve])
