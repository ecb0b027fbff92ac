"""Slices and curves as pictures and SVG text, ready to go into a page."""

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
_PALETTES = {"edges": _EDGES, "posed": _AGREEMENT, "final": _AGREEMENT, "confidence": _DOUBT}
_QUALITY, _FINEST_OUTLINES = 88, 320


def greys(values: Array, window: tuple[float, float]) -> Array:
    low, top = window
    shares = np.nan_to_num((values - low) / (1.1 * (top - low) or 1)).clip(0, 1)
    return np.rint(255 * shares).astype(np.uint8)


def det_shades(det: Array) -> Array:
    shades = np.rint(31 + 15.5 * np.log2(np.nan_to_num(det, nan=1).clip(0.25, 4)))
    return np.where(det < 0, 63, shades).astype(np.uint8)


def doubt_shades(confidence: Array) -> Array:
    return np.rint((len(_DOUBT) - 1) * confidence)


def _outlines(image: Array) -> Array:
    """Return the ridges of the strongest edges, one pixel wide."""
    from PIL import Image

    if 2 * max(image.shape) <= _FINEST_OUTLINES:  # Or the lines would hide what they mark.
        size = 2 * image.shape[1], 2 * image.shape[0]
        image = np.asarray(Image.fromarray(image).resize(size, Image.Resampling.BICUBIC))
    smooth = np.pad(image, 2, "edge").astype(np.int16)
    smooth = smooth[:-2] + 2 * smooth[1:-1] + smooth[2:]
    smooth = smooth[:, :-2] + 2 * smooth[:, 1:-1] + smooth[:, 2:]
    down = np.abs(smooth[2:, 1:-1] - smooth[:-2, 1:-1])
    across = np.abs(smooth[1:-1, 2:] - smooth[1:-1, :-2])
    around = np.pad(slope := np.maximum(down, across) + np.minimum(down, across) // 2, 1)
    ridge = np.where(
        down > across,
        (slope >= around[2:, 1:-1]) & (slope > around[:-2, 1:-1]),
        (slope >= around[1:-1, 2:]) & (slope > around[1:-1, :-2]),
    )
    return ridge & (slope > 0.3 * np.percentile(slope[::2, ::2], 99))


@dataclass(frozen=True)
class Plane:
    """One cut through the volumes. Rows run upwards and columns to the right.

    layers: the pixels of fixed, before and after, which are grey; and the shades of det, of
    confidence, and of what the blocks say when the images are posed, and when the map is final.
    aspect: width over height. sides: the letters for its left, right and top.
    deformed: how far up and to the right the nodes of a mesh lie after deforming, from 0 to 1.
    """

    layers: dict[str, Array]
    aspect: float
    sides: tuple[str, ...]
    deformed: Array | None = None

    def picture(self, name: str) -> str:
        """Return an image element. name: of a layer, or "edges"."""
        from PIL import Image

        pixels = self.layers[name] if name in self.layers else _outlines(self.layers["fixed"])
        image, data = Image.fromarray(pixels[::-1].astype(np.uint8)), io.BytesIO()
        if name == "det":
            image.putpalette(_DET.astype(np.uint8).tobytes(), "RGBA")
            image = image.convert("RGB")
        if name in _PALETTES:
            image.putpalette(_PALETTES[name].astype(np.uint8).tobytes(), "RGBA")
            image.save(data, form := "png", compress_level=1)
        else:
            image.save(data, form := "jpeg", quality=_QUALITY)
        source = f"data:image/{form};base64,{base64.b64encode(data.getvalue()).decode()}"
        style = f"aspect-ratio:{self.aspect:.4f};width:100%"
        return f'<img class="{name}" alt="{name}" style="{style}" src="{source}">'

    def mesh(self) -> str:
        assert self.deformed is not None
        nodes = np.rint(1000 * (self.deformed[..., ::-1] * (1, -1) + (0, 1))).astype(int)
        path = []
        for lines in (nodes[::2], nodes[:, ::2].swapaxes(0, 1)):
            steps = np.diff(lines, axis=1, prepend=0).reshape(len(lines), -1).tolist()
            path += [f"M0 0m{' '.join(map(str, line))}" for line in steps]
        frame = 'viewBox="0 0 1000 1000" preserveAspectRatio="none" aria-label="deformed grid"'
        return f'<svg class="mesh" {frame}><path d="{"".join(path)}"/></svg>'

    def stacked(self, *names: str, caption: str = "", hidden: bool = False) -> str:
        """Return pictures that lie on each other, with the sides marked."""
        drawn = [self.mesh() if name == "mesh" else self.picture(name) for name in names]
        marks = zip(("left", "right", "top"), self.sides, strict=False)
        drawn += [f'<b class="{place}">{letter}</b>' for place, letter in marks]
        drawn += [f"<small>{caption}</small>"] * bool(caption)
        frame = f'class="plane" style="--aspect:{self.aspect:.4f}"' + " hidden" * hidden
        return f"<div {frame}>{''.join(drawn)}</div>"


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
