"""A file that is cut off or that boasts is refused, and never read as another image."""

import struct
import zlib

import h5py
import mrcfile
import netCDF4
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import zarr
from PIL import Image

from claire_py import InputError, info
from tests.io.files import AFFINE, DATA, dicom, dicom_series, placement, whole

PAGES = DATA.T.astype("u2")
PICTURE = Image.fromarray(DATA.reshape(14, 15).astype("u1"))


def hdf5(path, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", **(options or {"data": PAGES}))


def netcdf(path, format):
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, n in zip("xyz", DATA.shape, strict=True):
            file.createDimension(name, n)
        file.createVariable("data", "f4", tuple("xyz"))[:] = DATA


def appended(path):
    for page in PAGES:
        tifffile.imwrite(path, page, append=True, metadata=None)


def in_a_series(path):
    dicom_series(path.parent)


def among_slices(path):
    for k, page in enumerate(PAGES):
        tifffile.imwrite(path.with_name(f"s{k}.tif"), page)


WRITERS = {
    "a.nii": nibabel.Nifti1Image(DATA, AFFINE).to_filename,
    "a.nii.gz": nibabel.Nifti1Image(DATA, AFFINE).to_filename,
    "a.mgz": nibabel.MGHImage(DATA, AFFINE).to_filename,
    "imagej.tif": lambda p: tifffile.imwrite(p, PAGES, imagej=True, metadata={"axes": "ZYX"}),
    "a.ome.tif": lambda p: tifffile.imwrite(p, PAGES, metadata={"axes": "CYX"}),
    "packed.tif": lambda p: tifffile.imwrite(p, PAGES, compression="zlib"),
    "appended.tif": appended,
    "raw.nrrd": lambda p: nrrd.write(str(p), DATA, {"encoding": "raw"}),
    "packed.nrrd": lambda p: nrrd.write(str(p), DATA),
    "raw.mha": lambda p: sitk.WriteImage(sitk.GetImageFromArray(PAGES), p),
    "packed.mha": lambda p: sitk.WriteImage(sitk.GetImageFromArray(PAGES), p, True),
    "a.h5": hdf5,
    "classic.nc": lambda p: netcdf(p, "NETCDF3_CLASSIC"),
    "wide.nc": lambda p: netcdf(p, "NETCDF3_64BIT_DATA"),
    "a.mrc": lambda p: mrcfile.write(p, PAGES),
    "a.png": PICTURE.save,
    "a.jpg": PICTURE.save,
    "a.dcm": lambda p: dicom(p, DATA, SpacingBetweenSlices=2, **placement(AFFINE)),
    "series/IM46": in_a_series,
    "slices/s4.tif": among_slices,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_off_file_is_refused_in_silence(tmp_path, capfd, name):
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    WRITERS[name](path)
    given, content = tmp_path / name.split("/")[0], path.read_bytes()
    expected, refusals = whole(given), 0
    for length in np.linspace(0, len(content) - 1, 25).astype(int):
        path.write_bytes(content[:length])
        try:
            np.testing.assert_array_equal(whole(given), expected)  # Only padding may be lost.
        except InputError as error:
            assert path.name in str(error) and ";" in str(error) and "\n" not in str(error)
            refusals += 1
    assert refusals > 10 and not capfd.readouterr().err


def test_a_tiff_that_ends_within_the_link_to_its_next_page(tmp_path):
    appended(path := tmp_path / "a.tif")
    with tifffile.TiffFile(path) as tiff:
        end = tiff.pages[2].offset + 2 + 12 * len(tiff.pages[2].tags)
    content = path.read_bytes()
    for length in range(end - 60, end + 4):
        path.write_bytes(content[:length])
        with pytest.raises(InputError):
            whole(path)


def boasting(path):
    """Write a small file whose header claims some 10¹² voxels, or more."""
    if path.suffix == ".h5":
        return hdf5(path, shape=(10**9, 64, 64, 64), dtype="u2", chunks=(1, 8, 8, 8))
    if path.suffix == ".zarr":
        return zarr.create_array(path, shape=(10**5,) * 3, dtype="u2", chunks=(64,) * 3)
    WRITERS[path.name](path)
    content = path.read_bytes()
    if path.name == "a.ome.tif":
        xml = tifffile.tiffcomment(path).replace('SizeZ="1"', f'SizeZ="{10**9}"')
        return tifffile.tiffcomment(path, xml)
    if path.suffix == ".tif":
        with tifffile.TiffFile(path, mode="r+") as tiff:
            for page in tiff.pages:
                for tag in ("ImageWidth", "ImageLength"):
                    page.tags[tag].overwrite(10**6, dtype="I")
        return
    if path.suffix == ".png":
        chunk = b"IHDR" + struct.pack(">2I", 10**6, 10**6) + content[24:29]
        content = content[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + content[33:]
    elif path.suffix == ".mrc":
        content = struct.pack("<3i", *[10**4] * 3) + content[12:]
    elif path.suffix == ".nc":
        content = content.replace(b"x\0\0\0\0\0\0\7", b"x\0\0\0\x7f\0\0\7")
    elif path.suffix == ".dcm":
        content = content.replace(b"IS\2\x005 ", b"IS\x0a\x002000000000")
    else:
        content = content.replace(b"7 6 5", b"70000 60000 5000")
    path.write_bytes(content)


BOASTERS = """a.h5 a.zarr packed.tif imagej.tif a.ome.tif a.png a.mrc classic.nc a.dcm
packed.nrrd raw.mha"""


@pytest.mark.parametrize("name", BOASTERS.split())
def test_a_boasting_header_is_refused_before_any_allocation(tmp_path, name):
    boasting(tmp_path / name)
    with pytest.raises(InputError, match=r"header claims|damaged"):
        info(tmp_path / name)
