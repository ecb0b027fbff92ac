import gzip
import itertools

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
from nibabel.orientations import apply_orientation, inv_ornt_aff
from scipy.io import netcdf_file

from claire_py import InputError
from claire_py.geometry import homogeneous
from claire_py.io.reading import open_image
from claire_py.io.source import LPS
from claire_py.io.staging import staged
from claire_py.io.writing import write_image
from claire_py.runtime.world import ALONE
from tests.io.files import AFFINE, DATA, assert_same, read, whole
from tests.support import SHARED, needs_shared, saved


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


def test_a_bad_quaternion_yields_to_a_good_sform(tmp_path):
    image = nibabel.Nifti1Image(DATA, AFFINE)
    image.header["qform_code"], image.header["quatern_b"], image.header["quatern_c"] = 1, 0.9, 0.9
    assert_same(path := saved(image, tmp_path / "a.nii"))
    assert "used the sform" in open_image(path, ALONE).assumptions[0]


def test_afni_scales_each_brick(tmp_path):
    attributes = {
        "DATASET_RANK": (3, 2),
        "DATASET_DIMENSIONS": DATA.shape,
        "BRICK_TYPES": (1, 1),
        "BRICK_FLOAT_FACS": (0.5, 0.001),
        "DELTA": (1.5, 2.0, 2.5),
        "IJK_TO_DICOM_REAL": (LPS @ AFFINE)[:3].ravel().tolist(),
    }
    head = "type = string-attribute\nname = BYTEORDER_STRING\ncount = 10\n'LSB_FIRST~\n"
    for name, values in attributes.items():
        kind = "float" if isinstance(values[0], float) else "integer"
        head += f"\ntype = {kind}-attribute\nname = {name}\ncount = {len(values)}\n"
        head += " ".join(map(str, values)) + "\n"
    (tmp_path / "a+orig.HEAD").write_text(head)
    (tmp_path / "a+orig.BRIK.gz").write_bytes(gzip.compress(2 * DATA.astype("<i2").tobytes("F")))
    for name in ("a+orig.HEAD", "a+orig.BRIK.gz", "a+orig"):
        source = open_image(tmp_path / name, ALONE)
        np.testing.assert_allclose(whole(source)[0], [DATA / 2, DATA / 1000], rtol=1e-6)
        np.testing.assert_allclose(source.file_grid.affine, AFFINE)


def test_minc_with_time_first_and_microns(tmp_path):
    with netcdf_file(tmp_path / "a.mnc", "w") as file:
        for name, n in zip(("time", "xspace", "yspace", "zspace"), (2, *DATA.shape), strict=True):
            file.createDimension(name, n)
            axis = file.createVariable(name, "d", (name,))
            axis.spacing, axis.step, axis.start, axis.units = b"regular__", 2.0, 10.0, b"um"
        image = file.createVariable("image", "h", tuple(file.dimensions))
        image[:], image.signtype, image.valid_range = [DATA, 250 - DATA], b"signed__", (0, 250)
        for name, value in (("image-min", 1), ("image-max", 3)):
            file.createVariable(name, "d", ("time",))[:] = value
    source = open_image(tmp_path / "a.mnc", ALONE)
    np.testing.assert_allclose(whole(source)[0], [1 + DATA / 125, 3 - DATA / 125])
    np.testing.assert_allclose(source.file_grid.affine, homogeneous(np.eye(3) / 500, 0.01))


def test_nrrd_in_its_own_space_unit_and_kinds(tmp_path):
    path, series = tmp_path / "a.nrrd", np.stack([DATA, DATA + 1, DATA + 2]).astype("u1")
    header = {"space": "right-anterior-superior", "space origin": 1e3 * AFFINE[:3, 3]}
    header |= {"space directions": np.vstack([[np.nan] * 3, 1e3 * AFFINE[:3, :3].T])}
    header |= {"kinds": ["list", *["domain"] * 3], "space units": ["um"] * 3}
    nrrd.write(str(path), series, header)
    path.write_bytes(path.read_bytes().replace(b'"um"', '"µm"'.encode()))
    source = open_image(path, ALONE)
    assert (source.frames, source.colour, source.assumptions) == (3, False, [])
    np.testing.assert_array_equal(whole(source)[0], series)
    np.testing.assert_allclose(source.file_grid.affine, AFFINE)
    nrrd.write(str(path), DATA)
    assert "no voxel size" in open_image(path, ALONE).assumptions[0]
    nrrd.write(str(path), DATA, {"spacings": (2, -3, 4), "axis mins": (5, 6, 7)})
    image = sitk.ReadImage(path)
    found = LPS @ open_image(path, ALONE).file_grid.affine @ (1, 2, 3, 1)
    np.testing.assert_allclose(found[:3], image.TransformIndexToPhysicalPoint((1, 2, 3)))


@pytest.mark.parametrize("suffix", ["nrrd", "nhdr", "mha", "mhd"])
def test_itk_formats(tmp_path, suffix):
    sitk.WriteImage(
        sitk.ReadImage(saved(nibabel.Nifti1Image(DATA, AFFINE), tmp_path / "a.nii")),
        tmp_path / f"a.{suffix}",
    )
    assert_same(tmp_path / f"a.{suffix}")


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
        last = source.file_grid.to_file(source.frame(ALONE, source.frames - 1).local)
        np.testing.assert_allclose(last, data.reshape(*data.shape[:3], -1)[..., -1])
