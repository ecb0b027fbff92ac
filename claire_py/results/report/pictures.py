"""Slices and curves as PNG and SVG text, ready to go into a page."""

import base64
import html
import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from claire_py.geometry import Array

UNJUDGED, AGREES, DISAGREES, UNDECIDED = range(4)
_COLOURS = ("#1f77b4", "#d95f02", "#1b9e77", "#7570b3", "#e7298a", "#66a61e")
# Blue and orange stay apart for those who confuse red and green.
_AGREEMENT = np.array([(0, 0, 0, 0), (30, 140, 255, 70), (255, 110, 0, 120), (200, 200, 200, 60)])
_EDGES = np.array([(0, 0, 0, 0), (255, 64, 26, 255)])
_SHADES = np.linspace(-1, 1, 63)[:, None]
_DET = (
    255
    * np.r_[
        1 - _SHADES.clip(0) * (0.2, 0.9, 0.9, 0) + _SHADES.clip(None, 0) * (0.9, 0.6, 0.2, 0),
        [(0, 0.8, 0, 1)],
    ]
)
_DOUBT = np.array([(255, 110, 0, 170 * (1 - sure) ** 2) for sure in np.linspace(0, 1, 16)])
_MESH_LINES = 24


@dataclass(frozen=True)
class Plane:
    """One cut through all volumes. Rows run upwards and columns to the right.

    fixed, before, after, confidence: from 0 to 1. posed, final: what the blocks say of each pixel,
    after the linear stages and at the end. deformed: each pixel's row and column after deforming.
    aspect: width over height. sides: the letters for its left, right and top.
    """

    fixed: Array
    before: Array
    after: Array
    det: Array
    confidence: Array
    posed: Array
    final: Array
    deformed: Array
    aspect: float
    sides: tuple[str, ...]

    def _indexed(self, name: str) -> tuple[Array, Array | None]:
        """Return a layer's pixels, and their RGBA palette unless they are grey."""
        if name == "det":
            shades = np.rint(31 + 15.5 * np.log2(np.nan_to_num(self.det, nan=1).clip(0.25, 4)))
            return np.where(self.det < 0, 63, shades), _DET
        if name == "confidence":
            return np.rint((len(_DOUBT) - 1) * self.confidence), _DOUBT
        if name == "edges":
            slope = np.hypot(*np.gradient(self.fixed))
            return slope > max(np.percentile(slope, 93), 1e-6), _EDGES
        if name in ("posed", "final"):
            return getattr(self, name), _AGREEMENT
        return np.rint(255 * getattr(self, name)), None

    def picture(self, name: str) -> str:
        """name: fixed, before, after, edges, posed, final, det or confidence."""
        return png(*self._indexed(name), name, self.aspect)

    def mesh(self) -> str:
        rows, columns, _ = self.deformed.shape
        counts = np.rint(_MESH_LINES * np.minimum(1, (1 / self.aspect, self.aspect))).clip(1)
        down, across = np.maximum(1, (rows, columns) // counts).astype(int)
        along_rows = self.deformed[::down, :: max(1, across // 2)]
        along_columns = self.deformed[:: max(1, down // 2), ::across].swapaxes(0, 1)
        lines = [
            line
            for points in (along_rows, along_columns)
            for line in np.rint(1000 * (points + 0.5) / (rows, columns)).astype(int).tolist()
        ]
        path = "".join("M" + " ".join(f"{x},{1000 - y}" for y, x in line) for line in lines)
        frame = 'viewBox="0 0 1000 1000" preserveAspectRatio="none" aria-label="deformed grid"'
        return f'<svg class="mesh" {frame}><path d="{path}"/></svg>'

    def layers(self, *names: str) -> str:
        """Return pictures that lie on each other, with the sides marked."""
        drawn = [self.mesh() if name == "mesh" else self.picture(name) for name in names]
        marks = zip(("left", "right", "top"), self.sides, strict=False)
        drawn += [f'<b class="{place}">{letter}</b>' for place, letter in marks]
        return f'<div class="plane" style="--aspect:{self.aspect:.4f}">{"".join(drawn)}</div>'


def png(pixels: Array, palette: Array | None, name: str, aspect: float) -> str:
    """Return an image element. Its rows run upwards, and it is grey without an RGBA palette."""
    from PIL import Image

    image, data = Image.fromarray(pixels[::-1].astype(np.uint8)), io.BytesIO()
    if palette is not None:
        image.putpalette(palette.astype(np.uint8).tobytes(), "RGBA")
    image.save(data, "PNG", compress_level=1)
    source = f"data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}"
    style = f"aspect-ratio:{aspect:.4f};width:100%"
    return f'<img class="{name}" alt="{name}" style="{style}" src="{source}">'


def chart(
    title: str, curves: dict[str, tuple[Sequence[float], Sequence[float]]], across: str
) -> str:
    """Return named curves (x, y) on common axes."""
    xs, ys = (
        np.concatenate([np.asarray(curve[i], float) for curve in curves.values()]) for i in (0, 1)
    )
    ys = ys[np.isfinite(ys)] if np.isfinite(ys).any() else np.zeros(1)
    parts = [
        f'<text x="60" y="14" font-weight="bold">{html.escape(title)}</text>',
        '<path d="M60,24V164H400" fill="none" stroke="#888"/>',
    ]
    for number, (name, (x, y)) in enumerate(curves.items()):
        left = 60 + 340 * (np.asarray(x) - xs.min()) / (np.ptp(xs) or 1)
        top = 164 - 140 * (np.nan_to_num(y) - ys.min()) / (np.ptp(ys) or 1)
        points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(left, top, strict=True))
        colour = _COLOURS[number % 6]
        parts.append(
            f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="1.6"/>'
        )
        parts.append(
            f'<text x="408" y="{30 + 14 * number}" fill="{colour}">{html.escape(name)}</text>'
        )
    parts += [
        f'<text x="55" y="{y}" text-anchor="end">{value:.3g}</text>'
        for y, value in ((30, ys.max()), (164, ys.min()))
    ]
    parts.append(
        f'<text x="400" y="180" text-anchor="end">{html.escape(across)}, to {xs.max():g}</text>'
    )
    height = max(186, 30 + 14 * len(curves))
    return f'<svg class="chart" viewBox="0 0 580 {height}" font-size="11">{"".join(parts)}</svg>'
