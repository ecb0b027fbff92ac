"""The libraries of the `formats` extra."""

import importlib
from pathlib import Path
from types import ModuleType

from claire_py.errors import InputError

LIBRARIES = (
    "imagecodecs",
    "mrcfile",
    "netCDF4",
    "nrrd",
    "pydicom",
    "SimpleITK",
    "tifffile",
    "zarr",
)


def optional(module: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{path} needs {module}; pip install 'claire-py[formats]'") from error
