"""Readers for the formats besides NIfTI, each through its own library."""

import importlib
from pathlib import Path
from typing import Any

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, homogeneous
from claire_py.io.source import LPS, NO_VOXEL_SIZE, Source, from_array

_MILLIMETRES = {
    "nm": 1e-6,
    "nanometer": 1e-6,
    "um": 1e-3,
    "µm": 1e-3,
    "\\u00b5m": 1e-3,
    "micron": 1e-3,
    "micrometer": 1e-3,
    "mm": 1.0,
    "millimeter": 1.0,
    "cm": 10.0,
    "centimeter": 10.0,
    "m": 1e3,
    "meter": 1e3,
}


def optional(module: str, path: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{path} needs {module}; pip install 'claire-py[formats]'") from error


def _lattice(
    path: Path, array: Any, axes: str, spacing: Any = None, origin: Any = 0.0, **details: Any
) -> Source:
    """An image without orientation lies along LPS, where ITK puts it."""
    affine = LPS @ homogeneous(np.diag((1.0, 1.0, 1.0) if spacing is None else spacing), origin)
    return from_array(
        str(path), array, axes, affine, assumptions=[NO_VOXEL_SIZE] * (spacing is None), **details
    )


def read_picture(path: Path) -> Source:
    from PIL import Image

    with Image.open(path) as picture:
        if picture.mode not in ("L", "I", "I;16", "I;16B", "F", "1"):
            pixels = np.asarray(picture.convert("RGB"))
            if (pixels != pixels[..., :1]).any():
                return _lattice(path, pixels, "yxc", colour=True)
            return _lattice(path, pixels[..., 0], "yx")
        return _lattice(path, np.asarray(picture), "yx")


def read_tiff(path: Path) -> Source:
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
                    * _MILLIMETRES.get(pixels.get(f"PhysicalSize{a}Unit", "um"), 1e-3)
                    for a in "XYZ"
                ]
        elif unit := _MILLIMETRES.get(str((tiff.imagej_metadata or {}).get("unit")).lower()):
            x, y = tiff.pages[0].resolution
            spacing = unit * np.array([1 / x, 1 / y, tiff.imagej_metadata.get("spacing", 1.0)])
    colour = "s" in axes and array.shape[axes.index("s")] in (3, 4)
    if colour:
        array = array.take(range(3), axes.index("s"))
    if "z" not in axes:  # A plain stack does not say what its pages are.
        axes = next((axes.replace(a, "z") for a in "qitc" if a in axes), axes)
    return _lattice(path, array, axes, spacing, colour=colour)


def read_itk(path: Path) -> Source:
    itk = optional("SimpleITK", path)
    itk.ProcessObject.SetGlobalWarningDisplay(False)
    if not path.is_dir():
        return _from_itk(path, itk.ReadImage(str(path)), itk)
    series = itk.ImageSeriesReader.GetGDCMSeriesIDs(str(path))
    if len(series) != 1:
        raise InputError(
            f"{path} is a folder with {len(series)} DICOM series; give one series, or a file"
        )
    files = itk.ImageSeriesReader.GetGDCMSeriesFileNames(str(path), series[0])
    return _from_itk(path, itk.ReadImage(files), itk, _slice_step(path, files, itk))


def _slice_step(path: Path, files: list[str], itk: Any) -> Array | None:
    """ITK stacks slices along their normal, which is wrong under a tilted gantry or with gaps."""
    reader, origins = itk.ImageFileReader(), []
    for name in files:
        reader.SetFileName(name)
        reader.ReadImageInformation()
        origins.append(reader.GetOrigin())
    steps = np.diff(origins, axis=0)
    if len(steps) and np.abs(steps - steps.mean(0)).max() > 0.1 * np.linalg.norm(steps.mean(0)):
        raise InputError(
            f"the slices in {path} are unevenly spaced; "
            "add the missing ones, or convert it with dcm2niix"
        )
    return steps.mean(0) if steps.any() else None


def _from_itk(path: Path, image: Any, itk: Any, slice_step: Array | None = None) -> Source:
    dimension, components = image.GetDimension(), image.GetNumberOfComponentsPerPixel()
    n, affine = min(dimension, 3), np.eye(4)
    affine[:n, :n] = (np.reshape(image.GetDirection(), (dimension, -1)) * image.GetSpacing())[
        :n, :n
    ]
    affine[:n, 3] = image.GetOrigin()[:n]
    if slice_step is not None:
        affine[:3, 2] = slice_step
    array, axes = itk.GetArrayFromImage(image), "tzyx"[-dimension:] + "c" * (components > 1)
    return from_array(
        str(path), array, axes, LPS @ affine, colour=components == 3 and array.dtype == np.uint8
    )


class _Dataset:
    """Opens its HDF5 file only while it reads."""

    def __init__(self, path: Path, dataset: Any) -> None:
        self.path, self.name, self.shape = path, dataset.name, dataset.shape

    def __getitem__(self, index: Any) -> Array:
        with importlib.import_module("h5py").File(self.path, "r", locking=False) as file:
            return file[self.name][index]


def read_hdf5(path: Path) -> Source:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        names: list[str] = []
        file.visit(names.append)
        found = [
            n for n in names if getattr(file[n], "ndim", 0) in (2, 3, 4) and file[n].shape != (4, 4)
        ]
        if len(found) != 1 and "data" not in found:
            raise InputError(
                f"{path} holds {len(found)} images; keep one, or name the one to use 'data'"
            )
        dataset = file["data" if "data" in found else found[0]]
        if dataset.is_virtual:
            for part in dataset.virtual_sources():
                if part.file_name != "." and not (path.parent / part.file_name).exists():
                    raise InputError(
                        f"{path} refers to {part.file_name}, which is missing; restore it"
                    )
        array, axes, attributes = (
            _Dataset(path, dataset),
            "tzyx"[-dataset.ndim :],
            dict(dataset.attrs),
        )
    if "affine" in attributes:
        return from_array(str(path), array, axes, np.array(attributes["affine"], float))
    microns = attributes.get("element_size_um")
    return _lattice(
        path, array, axes, None if microns is None else 1e-3 * np.r_[microns[::-1], 1][:3]
    )


def read_zarr(path: Path) -> Source:
    node = optional("zarr", path).open(str(path), mode="r")
    if hasattr(node, "shape"):
        return _lattice(path, node, "tczyx"[-node.ndim :])
    scales = node.attrs.get("ome", node.attrs)["multiscales"][0]
    finest = scales["datasets"][0]
    array = node[finest["path"]]
    described = [a if isinstance(a, dict) else {"name": a} for a in scales.get("axes", "tczyx")]
    axes = "".join(axis["name"][0].lower() for axis in described)
    spacing, origin = np.ones(len(axes)), np.zeros(len(axes))
    for step in finest.get("coordinateTransformations", []) + scales.get(
        "coordinateTransformations", []
    ):
        spacing, origin = (
            spacing * step.get("scale", 1),
            origin * step.get("scale", 1) + step.get("translation", 0),
        )
    units = np.array([_MILLIMETRES.get(axis.get("unit", "mm"), 1.0) for axis in described])
    size, corner = (dict(zip(axes, values * units, strict=True)) for values in (spacing, origin))
    return _lattice(
        path, array, axes, [size.get(a, 1.0) for a in "xyz"], [corner.get(a, 0.0) for a in "xyz"]
    )


def read_netcdf(path: Path) -> Source:
    from scipy.io import netcdf_file

    with path.open("rb") as file:
        classic = file.read(4) in (b"CDF\x01", b"CDF\x02")
    with (
        netcdf_file(path, mmap=False)
        if classic
        else optional("netCDF4", path).Dataset(path) as file
    ):
        array = np.array(file.variables["data"][:])
    return _lattice(path, array, "zyx"[-array.ndim :])
