"""The OME-XML that OME-TIFF and bioformats2raw's Zarr carry."""

from typing import NamedTuple
from xml.etree import ElementTree

from claire_py.geometry import Shape
from claire_py.io.lattice import VoxelStep


class Described(NamedTuple):
    steps: dict[str, VoxelStep]
    channel_names: list[str]
    shape: Shape


def images_of(xml: str | bytes) -> list[Described]:
    return [
        Described(
            _steps(pixels),
            [c.get("Name", "") for c in pixels.iterfind("{*}Channel")],
            tuple(int(pixels.get(f"Size{axis}", 1)) for axis in "XYZCT"),
        )
        for pixels in ElementTree.fromstring(xml).iterfind("{*}Image/{*}Pixels")
    ]


def _steps(pixels: ElementTree.Element) -> dict[str, VoxelStep]:
    keys = {axis: (f"PhysicalSize{axis.upper()}", "µm") for axis in "xyz"}
    return {
        axis: VoxelStep(float(pixels.attrib[key]), pixels.get(f"{key}Unit", default))
        for axis, (key, default) in (keys | {"t": ("TimeIncrement", "s")}).items()
        if pixels.get(key)
    }
