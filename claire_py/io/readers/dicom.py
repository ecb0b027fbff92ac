"""One DICOM file, or a folder with one series, through SimpleITK."""

from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.io.readers import itk
from claire_py.io.source import Source


def read(path: Path) -> Source:
    if not path.is_dir():
        return itk.read(path)
    sitk = itk.library(path)
    series = sitk.ImageSeriesReader.GetGDCMSeriesIDs(str(path))
    if len(series) != 1:
        raise InputError(
            f"{path} is a folder with {len(series)} DICOM series; give one series, or a file"
        )
    files = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(path), series[0])
    return itk.from_image(path, sitk.ReadImage(files), _slice_step(path, files))


def _slice_step(path: Path, files: list[str]) -> Array | None:
    """ITK stacks slices along their normal, which is wrong under a tilted gantry or with gaps."""
    reader, origins = itk.library(path).ImageFileReader(), []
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
