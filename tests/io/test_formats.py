import gzip
import itertools

import h5py
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import zarr
from nibabel.orientations import apply_orientation, inv_ornt_aff
from PIL import Image
from scipy.io import netcdf_file

from claire_py import InputError
from claire_py.geometry import homogeneous
from claire_py.io.reading import open_image
from claire_py.io.source import LPS
from claire_py.io.staging import staged
from claire_py.io.writing import write_image
from claire_py.parallel.world import ALONE
from tests.support import SHARED, centred, needs_shared, saved

DATA = np.random.default_rng(0).integers(0, 250, (7, 6, 5)).astype("i2")
AFFINE = centred(DATA.shape, (1.5, 2, 2.5), turn=(0.1, 0.2, -0.15))


def read(image):
    return open_image(image, ALONE).grey(ALONE)


def assert_same(path, data=DATA, affine=AFFINE):
    found, expected = read(path), read(nibabel.Nifti1Image(data, affine))
    np.testing.assert_allclose(found.block, expected.block, atol=0.01)
    np.testing.assert_allclose(found.grid.affine, expected.grid.affine, atol=1e-4, rtol=1e-5)


def test_all_48_orientations(tmp_path):
    for order, flips in itertools.product(
        itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
    ):
        turn = np.c_[order, flips]
        image = nibabel.Nifti1Image(
            apply_orientation(DATA, turn), AFFINE @ inv_ornt_aff(turn, DATA.shape)
        )
        source = open_image(saved(image, tmp_path / "in.nii"), ALONE)
        assert_same(tmp_path / "in.nii")
        with staged(ALONE) as staging:
            write_image(
                staging, tmp_path / "out.nii.gz", [source.frame(ALONE, 0, None)], source.file_grid
            )
        written = nibabel.Nifti1Image.from_bytes(
            gzip.decompress((tmp_path / "out.nii.gz").read_bytes())
        )
        np.testing.assert_array_equal(written.dataobj, image.dataobj)
        np.testing.assert_allclose(written.get_qform(), written.get_sform(), atol=1e-4)


@pytest.mark.parametrize(
    "kind",
    [
        "qform",
        "big-endian",
        "scaled",
        "micron",
        "meter",
        "trailing",
        "nifti2",
        "pair",
        "mgz",
        "name",
    ],
)
def test_nifti_variants(tmp_path, kind):
    image, name = (
        nibabel.Nifti1Image(DATA, AFFINE),
        {"pair": "a.img", "mgz": "a.mgz", "name": "tête 1.NII.GZ"}.get(kind, "a.nii"),
    )
    if kind == "qform":
        image.set_qform(AFFINE, 1)
        image.set_sform(None, 0)
    elif kind == "big-endian":
        image = nibabel.Nifti1Image(DATA, AFFINE, image.header.as_byteswapped(">"))
    elif kind == "scaled":
        image = nibabel.Nifti1Image(2 * DATA - 10, AFFINE)
        image.header.set_slope_inter(0.5, 5)
    elif kind in ("micron", "meter"):
        image = nibabel.Nifti1Image(
            DATA, homogeneous(np.eye(3) * (1e3 if kind == "micron" else 1e-3)) @ AFFINE
        )
        image.header.set_xyzt_units(kind)
    elif kind == "trailing":
        image = nibabel.Nifti1Image(DATA[..., None], AFFINE)
    elif kind == "nifti2":
        image = nibabel.Nifti2Image(DATA, AFFINE)
    assert_same(saved(image, tmp_path / name))


def test_ambiguous_headers_say_what_was_assumed(tmp_path):
    image = nibabel.Nifti1Image(DATA, AFFINE)
    image.set_qform(np.eye(4), 1, update_affine=False)
    assert "used the sform" in open_image(saved(image, tmp_path / "both.nii"), ALONE).assumptions[0]
    bare = open_image(saved(nibabel.Nifti1Image(DATA, None), tmp_path / "bare.nii"), ALONE)
    theirs = sitk.ReadImage(tmp_path / "bare.nii").TransformIndexToPhysicalPoint((1, 2, 3))
    np.testing.assert_allclose((LPS @ bare.file_grid.affine @ (1, 2, 3, 1))[:3], theirs)
    assert "no orientation" in bare.assumptions[0]
    assert (
        "Analyze"
        in open_image(
            saved(nibabel.AnalyzeImage(DATA, AFFINE), tmp_path / "a.hdr"), ALONE
        ).assumptions[0]
    )


@pytest.mark.parametrize("suffix", ["nrrd", "nhdr", "mha", "mhd"])
def test_itk_formats(tmp_path, suffix):
    sitk.WriteImage(
        sitk.ReadImage(saved(nibabel.Nifti1Image(DATA, AFFINE), tmp_path / "a.nii")),
        tmp_path / f"a.{suffix}",
    )
    assert_same(tmp_path / f"a.{suffix}")


def test_a_dicom_series_from_a_tilted_gantry(tmp_path):
    writer = sitk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    for k in range(DATA.shape[2]):
        plane = sitk.GetImageFromArray(DATA[:, :, k].T)
        plane.SetSpacing((1.5, 2))
        tags = {
            "0020|000e": "1.2.3",
            "0008|0060": "CT",
            "0020|0032": f"1\\{2 + k / 2}\\{3 * k}",
            "0020|0037": "1\\0\\0\\0\\1\\0",
        }
        for tag, value in tags.items():
            plane.SetMetaData(tag, value)
        writer.SetFileName(str(tmp_path / f"{9 - k}.dcm"))
        writer.Execute(plane)
    assert_same(
        tmp_path, affine=LPS @ homogeneous([[1.5, 0, 0], [0, 2, 0.5], [0, 0, 3]], (1, 2, 0))
    )


def test_microscopy_formats(tmp_path):
    affine = LPS @ homogeneous(np.diag([0.5, 0.25, 2]) / 1000)
    tifffile.imwrite(
        tmp_path / "a.tif",
        DATA.T,
        imagej=True,
        resolution=(2, 4),
        metadata={"spacing": 2, "unit": "um", "axes": "ZYX"},
    )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("t0/channel0", data=DATA.T).attrs["element_size_um"] = (2, 0.25, 0.5)
    group = zarr.open_group(tmp_path / "a.zarr", mode="w")
    group.create_array("0", data=DATA.T[None].copy(), chunks=(1, 2, 3, 4))
    group.attrs["multiscales"] = [
        {
            "axes": [{"name": "c"}, *({"name": name, "unit": "micrometer"} for name in "zyx")],
            "datasets": [
                {
                    "path": "0",
                    "coordinateTransformations": [{"type": "scale", "scale": [1, 2, 0.25, 0.5]}],
                }
            ],
        }
    ]
    for name in ("a.tif", "a.h5", "a.zarr"):
        assert_same(tmp_path / name, affine=affine)
        np.testing.assert_allclose(read(tmp_path / name).grid.spacing, (2e-3, 0.25e-3, 0.5e-3))


def test_pictures(tmp_path):
    colours = DATA[..., :3].astype("u1")
    Image.fromarray(colours.swapaxes(0, 1)).save(tmp_path / "a.png")
    assert_same(tmp_path / "a.png", colours @ (0.299, 0.587, 0.114), LPS)
    assert "no voxel size" in open_image(tmp_path / "a.png", ALONE).assumptions[0]


@pytest.mark.parametrize("suffix", ["nii", "hdr", "h5", "mgz", "nrrd", "mha", "nc", "tif"])
def test_what_we_write_reads_back(tmp_path, suffix):
    affine = LPS if suffix in ("nc", "tif") else AFFINE
    source, path = open_image(nibabel.Nifti1Image(DATA, affine), ALONE), tmp_path / f"a.{suffix}"
    with staged(ALONE) as staging:
        write_image(staging, path, [source.frame(ALONE)], source.file_grid)
    assert_same(path, affine=affine)
    if suffix == "nc":
        with netcdf_file(path, mmap=False) as file:
            assert file.variables["data"].dimensions == ("x", "y", "z")


def test_a_long_axis_is_written_as_nifti2(tmp_path):
    source = open_image(np.ones((40000, 2), "f4"), ALONE)
    with staged(ALONE) as staging:
        write_image(staging, tmp_path / "a.nii", [source.frame(ALONE)], source.file_grid)
    assert nibabel.load(tmp_path / "a.nii").get_fdata().sum() == 80000


def test_a_singular_header_is_named():
    image = nibabel.Nifti1Image(DATA, np.eye(4))
    image.affine[:3, 1] = image.affine[:3, 0]
    with pytest.raises(InputError, match="singular"):
        read(image)


@needs_shared
def test_the_awkward_files():
    folder = SHARED / "awkward"
    expected = nibabel.load(folder / "epi_RAS.nii.gz")
    for name in (
        "_LAS.nii.gz",
        "_LPS.nii.gz",
        "_RPI.nii.gz",
        "_nifti_pair.hdr",
        ".mgz",
        ".mha",
        ".nrrd",
        "_detached.nhdr",
    ):
        assert_same(folder / f"epi{name}", expected.get_fdata(), expected.affine)
    for name in ("anatomical.nii", "example_nifti2.nii.gz", "test.mgz", "epi_analyze.img"):
        source, data = open_image(folder / name, ALONE), nibabel.load(folder / name).get_fdata()
        last = source.file_grid.to_file(source.frame(ALONE, source.frames - 1).block)
        np.testing.assert_allclose(last, data.reshape(*data.shape[:3], -1)[..., -1])
