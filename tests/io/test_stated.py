"""What a user says of a file, against NumPy's transposes and nibabel's codes."""

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from claire_py import InputError, boxes, info
from claire_py.io.reading import one_channel, open_image
from claire_py.io.stated import Stated
from claire_py.runtime.world import ALONE
from tests.support import centred

CODES = st.tuples(*(st.sampled_from(ends) for ends in ("LR", "PA", "IS"))).flatmap(st.permutations)


def volumes(source, box=None):
    box = box or boxes.whole(source.file_grid.shape)
    return np.array([source.read_box(box, i) for i in range(source.volumes)])


@given(st.permutations("xyzct"))
def test_any_axes_of_a_file_can_be_renamed(axes):
    data, axes = np.arange(2 * 3 * 4 * 5 * 6, dtype="i2").reshape(2, 3, 4, 5, 6), "".join(axes)
    image = nibabel.Nifti1Image(data, np.eye(4))
    source = open_image(image, ALONE, stated=Stated.of(None, None, axes))
    expected = data.transpose([axes.index(axis) for axis in "ctxyz"])
    assert (source.channels, source.frames, *source.file_grid.shape) == expected.shape
    expected = expected.reshape(-1, *expected.shape[2:])
    assert np.array_equal(volumes(source), expected)
    assert np.array_equal(
        volumes(source, boxes.box_of((1, 0, 1), (2, 2, 2))), expected[:, 1:2, :2, 1:2]
    )


def test_pages_become_frames_with_their_colours(tmp_path):
    data = np.random.default_rng(0).integers(0, 255, (5, 8, 9, 3), "u1")
    tifffile.imwrite(path := tmp_path / "a.tif", data, photometric="rgb")
    for axes in ("tyx", "TYXC"):
        source = open_image(path, ALONE, stated=Stated.of("2um", None, axes))
        assert source.colour and not source.assumptions
        assert np.array_equal(volumes(source), data.transpose(3, 0, 2, 1).reshape(15, 9, 8, 1))
    Image.fromarray(data[0]).quantize(16).save(path := tmp_path / "a.png")
    plain, crossed = (open_image(path, ALONE, stated=Stated(axes=axes)) for axes in ("yx", "xy"))
    for own, other in ((plain, crossed), (plain.label_map(), crossed.label_map())):
        assert np.array_equal(volumes(own), volumes(other).swapaxes(1, 2))


@given(CODES, st.tuples(*[st.floats(0.1, 9)] * 3))
def test_the_code_and_the_sizes_are_as_stated_and_a_tilt_stays(code, sizes):
    image = nibabel.Nifti1Image(np.ones((4, 5, 6), "u1"), centred((4, 5, 6), 2, (0.1, 0.2, 0)))
    facts = info(image, orientation="".join(code), spacing=sizes)
    affine = np.array(facts["affine"])
    assert nibabel.aff2axcodes(affine) == tuple(code)
    assert np.allclose(nibabel.affines.voxel_sizes(affine), sizes)
    assert np.allclose(
        np.abs(affine[:3, :3] / sizes).max(0), np.abs(image.affine[:3, :3] / 2).max(0)
    )
    assert np.allclose(info(image, orientation="RAS", spacing=2)["affine"], image.affine, atol=1e-6)


@pytest.mark.parametrize(
    ("given", "millimetres"),
    [
        ("50,40,40um", (0.05, 0.04, 0.04)),
        ("50 µm x 40 µm x 2 mm", (0.05, 0.04, 2)),
        ("100um", (0.1, 0.1, 0.1)),
        ("1,2,3", (1, 2, 3)),
        ("5e2,500nm,.5cm", (5e-4, 5e-4, 5)),
        (np.array([1, 2, 3]), (1, 2, 3)),
    ],
)
def test_a_voxel_size_in_any_unit(given, millimetres, tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", np.ones((5, 6, 7), "u1"))
    facts = info(path, spacing=given, axes="zyx")
    assert np.allclose(facts["spacing_mm"], millimetres) and facts["shape"] == [7, 6, 5]
    assert not facts["warnings"]


@pytest.mark.parametrize(
    "option",
    [
        *(
            {"spacing": value}
            for value in ("", "1,2", "0", "-1", "nan", "1,2,3,4", "5 parsec", [None])
        ),
        *({"orientation": value} for value in ("PAL", "RA", "XYZ", "RASI", 7)),
        *({"axes": value} for value in ("yx", "zzyx", "qyx", "tzcyx", "tcz")),
    ],
    ids=str,
)
def test_what_cannot_be_meant_is_refused_by_name(option):
    with pytest.raises(InputError, match=f"^--{next(iter(option))} .*; "):
        info(np.ones((5, 6, 7)), **option)


def test_a_channel_by_its_name_or_its_number(tmp_path):
    data = np.arange(4, dtype="u1")[:, None, None] * np.ones((6, 7), "u1")
    names = {"axes": "CYX", "Channel": {"Name": ["DAPI", "488", "0", "dapi 2"]}}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", data, photometric="minisblack", metadata=names)
    source = open_image(path, ALONE)
    for channel, number in (("dapi", 0), ("488", 1), ("0", 0), (2, 2), ("3", 3), ("DAPI 2", 3)):
        assert volumes(one_channel(source, channel)).max() == number
    for channel in ("GFP", 488, -1, 1.5):
        with pytest.raises(InputError, match="--moving-channel"):
            one_channel(source, channel, "moving_channel")


def test_an_image_in_memory_is_read_as_its_file(tmp_path):
    import ants

    data = np.random.default_rng(0).random((4, 5, 6), "f4")
    nibabel.save(
        nibabel.Nifti1Image(data, centred(data.shape, (1, -2, 3), (0.3, 0, 1))),
        path := tmp_path / "a.nii",
    )
    own = open_image(path, ALONE)
    for image in (sitk.ReadImage(path), ants.image_read(str(path))):
        source = open_image(image, ALONE)
        assert np.allclose(source.file_grid.affine, own.file_grid.affine, atol=1e-5)
        assert np.array_equal(volumes(source), volumes(own))
