"""The page of a stack or a film: cuts across it before and after, and each image's quality."""

import base64
import html
import io
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array
from claire_py.pose.verdict import ALIGNED, FAILED, UNCERTAIN
from claire_py.results.report.contents import CommonReport, MemberFigures
from claire_py.results.report.page import fill_page
from claire_py.results.report.pictures import chart

_MOST_ROWS = 1000  # A longer table holds only those in doubt, and the worst of the others.
_LEAST_ASPECT, _MOST_ASPECT = 0.5, 5.0


class CrossCut(NamedTuple):
    """before, after: bytes, in rows from the top, grey or in colour. aspect: width over height."""

    title: str
    before: Array
    after: Array
    aspect: float


def picture_of(pixels: Array, text: str, style: str = "") -> str:
    from PIL import Image

    Image.fromarray(pixels).save(data := io.BytesIO(), "jpeg", quality=90)
    source = f"data:image/jpeg;base64,{base64.b64encode(data.getvalue()).decode()}"
    return f'<img alt="{text}" style="{style}" src="{source}">'


def _pair(cut: CrossCut) -> str:
    style = f"aspect-ratio:{np.clip(cut.aspect, _LEAST_ASPECT, _MOST_ASPECT):.3f}"
    figures = "".join(
        f"<figure>{picture_of(pixels, when, style)}<figcaption>{when}</figcaption></figure>"
        for when, pixels in (("before", cut.before), ("after", cut.after))
    )
    return f'<h2>{cut.title}</h2><div class="cuts">{figures}</div>'


def pairs_of(cuts: Sequence[CrossCut]) -> str:
    return "".join(map(_pair, cuts))


def _row(one: MemberFigures, picture: str) -> str:
    mood = {ALIGNED: "", UNCERTAIN: "outlier", FAILED: "failed"}[one["verdict"]]
    remarks = [one["verdict"], one["reason"], "it is mirrored" * bool(one.get("mirrored"))]
    cells = (
        f"<strong>{html.escape(one['name'])}</strong>",
        html.escape(": ".join(filter(None, remarks))),
        f"{one['correlation']:.2f}",
        f"{one['deformation_mm']:.3g}",
        picture,
    )
    return f'<tr class="{mood}">{"".join(f"<td>{cell}</td>" for cell in cells)}</tr>'


def render_cuts(
    report: CommonReport,
    kind: str,
    members: Sequence[MemberFigures],
    cuts: Sequence[CrossCut],
    pictures: Mapping[str, str] = {},
    charts: Sequence[str] = (),
    doubt: bool = False,
) -> str:
    """kind: of the members, as in "section". pictures: by their names. doubt: of the whole."""
    order = (FAILED, UNCERTAIN, ALIGNED)
    ranked = sorted(members, key=lambda one: (order.index(one["verdict"]), one["correlation"]))
    doubted = sum(one["verdict"] != ALIGNED for one in members)
    rows = [_row(one, pictures.get(one["name"], "")) for one in ranked[: max(doubted, _MOST_ROWS)]]
    heads = "".join(
        f"<th>{head}</th>" for head in (kind, "verdict", "correlation", "deformation, mm", "")
    )
    curves = [
        chart(title, {"": (range(len(members)), values)}, kind)
        for title, values in (
            ("Correlation with the others", [one["correlation"] for one in members]),
            ("Mean deformation, mm", [one["deformation_mm"] for one in members]),
        )
    ]
    body = (
        f"{pairs_of(cuts)}<h2>Quality</h2>{''.join([*curves, *charts])}"
        f'<h2>Each {kind}, the worst first</h2><table id="subjects"><tr>{heads}</tr>'
        f"{''.join(rows)}</table>"
    )
    return fill_page(report, UNCERTAIN if doubted or doubt else ALIGNED, body, "", [])
