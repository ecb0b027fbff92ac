"""TIFF, with the voxel size of ImageJ or OME, through tifffile."""

from pathlib import Path

import numpy as np

from claire_py.io.extras import optional
from claire_py.io.source import MILLIMETRES, Source, on_lattice


def read(path: Path) -> Source:
    tifffile = optional("tifffile", path)
    with tifffile.TiffFile(path) as tiff:
        series, spacing = tiff.series[0], None
        if len(tiff.series) > 1 and all(
            s.shape == series.shape and s.ndim == 2 for s in tiff.series
        ):
            array, axes = np.stack([s.asarray() for s in tiff.series]), "zyx"
        else:
            array, axes = series.asarray(), series.axes.lower()
        if tiff.is_ome:
            image = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
            pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
            if "PhysicalSizeX" in pixels:
                spacing = [
                    pixels.get(f"PhysicalSize{a}", pixels["PhysicalSizeX"])
                    * MILLIMETRES.get(pixels.get(f"PhysicalSize{a}Unit", "um"), 1e-3)
                    for a in "XYZ"
                ]
        elif unit := MILLIMETRES.get(str((tiff.imagej_metadata or {}).get("unit")).lower()):
            x, y = tiff.pages[0].resolution
            spacing = unit * np.array([1 / x, 1 / y, tiff.imagej_metadata.get("spacing", 1.0)])
    colour = "s" in axes and array.shape[axes.index("s")] in (3, 4)
    if colour:
        array = array.take(range(3), axes.index("s"))
    if "z" not in axes:  # A plain stack does not say what its pages are.
        axes = next((axes.replace(a, "z") for a in "qitc" if a in axes), axes)
    return on_lattice(path, array, axes, spacing, colour=colour)
