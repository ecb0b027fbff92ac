"""Slices and curves as PNG and SVG text, ready to go into a page."""

import base64
import html
import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from claire_py.geometry import Array

_COLOURS = ("#1f77b4", "#d95f02", "#1b9e77", "#7570b3", "#e7298a", "#66a61e")


def _grey(image: Array, like: Array) -> Array:
    values = like[np.isfinite(like)]
    low, high = np.percentile(values, (0.5, 99.7)) if len(values) else (0, 1)
    return np.nan_to_num((image - low) / (high - low or 1)).clip(0, 1)[..., None].repeat(3, -1)


@dataclass(frozen=True)
class Plane:
    """One cut through all volumes. deformed: each pixel's row and column after the deformation.

    Rows run upwards and columns to the right.
    """

    fixed: Array
    before: Array
    after: Array
    det: Array
    deformed: Array

    def pixels(self, name: str) -> Array:
        """name: fixed, before, after, edges-before, edges-after or det."""
        if name == "det":
            shade = np.log2(np.nan_to_num(self.det, nan=1).clip(0.25, 4))[..., None] / 2
            colours = 1 - shade.clip(0) * (0.2, 0.9, 0.9) + shade.clip(None, 0) * (0.9, 0.6, 0.2)
            return np.where((self.det < 0)[..., None], (0, 0.8, 0), colours)
        if name.startswith("edges-"):
            slope = np.hypot(*np.gradient(self.pixels("fixed")[..., 0]))
            edges = (slope > max(np.percentile(slope, 93), 1e-6))[..., None]
            return np.where(edges, (1, 0.25, 0.1), self.pixels(name.removeprefix("edges-")))
        return _grey(getattr(self, name), self.fixed if name == "fixed" else self.after)

    def picture(self, name: str) -> str:
        from PIL import Image

        data = io.BytesIO()
        Image.fromarray(np.rint(255 * self.pixels(name)[::-1]).astype(np.uint8)).save(
            data, "PNG", compress_level=3
        )
        encoded = base64.b64encode(data.getvalue()).decode()
        return f'<img class="{name}" alt="{name}" src="data:image/png;base64,{encoded}">'

    def mesh(self) -> str:
        rows, columns, _ = self.deformed.shape
        step = max(2, max(rows, columns) // 32)
        lines = [
            *self.deformed[::step, :: step // 2],
            *self.deformed[:: step // 2, ::step].swapaxes(0, 1),
        ]
        path = "".join(
            "M" + " ".join(f"{x:.1f},{rows - 1 - y:.1f}" for y, x in line) for line in lines
        )
        drawn = f'<path d="{path}" fill="none" stroke="#246" stroke-width=".6"/>'
        return f'<svg viewBox="0 0 {columns} {rows}" aria-label="deformed grid">{drawn}</svg>'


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
        points, colour = (
            " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(left, top, strict=True)),
            _COLOURS[number % 6],
        )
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
