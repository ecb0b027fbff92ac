"""A small image, and ways to write it as scanners do and to see how it is read."""

import nibabel
import numpy as np
import pydicom
from pydicom.dataset import Dataset, FileMetaDataset

from claire_py.io.reading import open_image
from claire_py.runtime.world import ALONE
from tests.support import centred

DATA = np.random.default_rng(0).integers(0, 250, (7, 6, 5)).astype("i2")
AFFINE = centred(DATA.shape, (1.5, 2, 2.5), turn=(0.1, 0.2, -0.15))


def read(image):
    return open_image(image, ALONE).grey(ALONE)


def whole(image):
    """Return the voxels, indexed channel, frame, x, y, z."""
    source = image if hasattr(image, "file_grid") else open_image(image, ALONE)
    grid = source.file_grid
    volumes = [grid.to_file(source.frame(ALONE, i, None).local) for i in range(source.volumes)]
    return np.reshape(volumes, (source.channels, source.frames, *grid.shape))


def assert_same(path, data=DATA, affine=AFFINE):
    found, expected = read(path), read(nibabel.Nifti1Image(data, affine))
    np.testing.assert_allclose(found.local, expected.local, atol=0.01)
    np.testing.assert_allclose(found.grid.affine, expected.grid.affine, atol=1e-4, rtol=1e-5)


def dataset(**tags):
    made = Dataset()
    for name, value in tags.items():
        setattr(made, name, value)
    return made


def decimals(values):
    return [f"{value:.8g}" for value in values]


def placement(affine, k=0):
    """Return the tags of slice k."""
    lps = np.diag([-1, -1, 1, 1]) @ affine
    sizes = np.linalg.norm(lps[:3, :2], axis=0)
    return {
        "ImagePositionPatient": decimals((lps @ (0, 0, k, 1))[:3]),
        "ImageOrientationPatient": decimals((lps[:3, :2] / sizes).T.ravel()),
        "PixelSpacing": decimals(sizes[::-1]),
    }


def dicom(path, pixels, edit=None, **tags):
    """pixels: indexed x, y and perhaps frame."""
    kind = {"SOPClassUID": pydicom.uid.MRImageStorage, "Modality": "MR"}
    image = dataset(**{**kind, "SeriesInstanceUID": "1.2.3", "SeriesNumber": 3, **tags})
    image.file_meta = FileMetaDataset()
    image.set_pixel_data(np.ascontiguousarray(pixels.T), "MONOCHROME2", 16)
    if edit:
        edit(image)
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save_as(path, enforce_file_format=True)
    return path


def dicom_series(folder, data=DATA, affine=AFFINE, stem="IM", places=None, **tags):
    """The files' names run against the slices. A tag may be a function of the slice."""
    for k, place in enumerate(range(data.shape[2]) if places is None else places):
        own = {name: value(k) if callable(value) else value for name, value in tags.items()}
        dicom(folder / f"{stem}{50 - k}", data[..., k], **placement(affine, place), **own)
    return folder
