"""Channels, units and formats, from the input to the output."""

import json
import re

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image

import claire_py
from claire_py import InputError, info
from claire_py.geometry import FileGrid
from claire_py.io.source import LPS
from claire_py.maps.mapping import Mapping
from claire_py.results.finished import Registration
from claire_py.runtime.world import ALONE
from tests.io.files import AFFINE, DATA, dicom_series, whole
from tests.support import apart, centred, field_of, phantom, rigid, run, saved, voxels

NAMES = ["DAPI", '<b>&"µ']


def microscope(path, channels, axes="CZYX", size=2.0):
    metadata = {f"PhysicalSize{axis}": size for axis in "XYZ"}
    metadata |= {"axes": axes, "Channel": {"Name": NAMES}}
    tifffile.imwrite(
        path, np.array(channels), ome=True, photometric="minisblack", metadata=metadata
    )
    return path


def test_a_channel_in_microns_against_nanometres(tmp_path, no_rivals):
    shape = (32, 36, 28)
    fixed, moving = (phantom(move=move).get_fdata(dtype="f4") for move in (rigid(), None))
    nrrd.write(
        str(path := tmp_path / "a.nrrd"), fixed, {"spacings": [2000] * 3, "units": ["nm"] * 3}
    )
    stack = microscope(tmp_path / "b.tif", [moving.T[::-1], moving.T])
    with pytest.raises(InputError, match=r"2 channels \(0 'DAPI'.*--channel, from 0 to 1"):
        claire_py.register(path, stack)
    with pytest.raises(InputError, match="--channel"):
        claire_py.register(path, path, channel=1)
    result = claire_py.register(path, stack, channel=1, stages="affine")
    to_anatomy = centred(shape) @ np.diag([500, 500, 500, 1]) @ LPS
    assert apart(to_anatomy @ result.affine @ np.linalg.inv(to_anatomy), rigid()) < 0.3
    assert abs(result.report["det_min"] - 1) < 0.02 and not result.report["warnings"]
    both = result.apply(stack).get_fdata()
    np.testing.assert_allclose(both[..., 1], result.warped.get_fdata(), atol=1e-3)


@pytest.mark.parametrize("suffix", ["tif", "nrrd", "h5", "nii.gz"])
def test_apply_carries_every_channel_and_frame(tmp_path, suffix):
    stack = np.random.default_rng(0).integers(0, 999, (2, 3, 5, 6, 7)).astype("u2")
    given, out = microscope(tmp_path / "a.tif", stack, "CTZYX"), tmp_path / f"b.{suffix}"
    news = []
    claire_py.apply(np.eye(4), given, out, like=given, labels=True, progress=news.append)
    np.testing.assert_array_equal(whole(out), stack.transpose(0, 1, 4, 3, 2), strict=True)
    np.testing.assert_allclose(info(out)["affine"], info(given)["affine"], atol=1e-9)
    assert not news and info(out)["channel_names"] == NAMES * (suffix == "tif")


def test_motion_aligns_by_one_channel_and_corrects_all(tmp_path):
    frames = [phantom(move=move).get_fdata(dtype="f4").T for move in (None, rigid())]
    given = microscope(tmp_path / "a.tif", [np.multiply(frames, 2), frames], "CTZYX")
    claire_py.motion(given, tmp_path / "out", channel=1)
    found = voxels(tmp_path / "out/corrected.nii.gz")
    assert np.abs(found[..., 1, 0] - 2 * frames[0].T).mean() < 1


@pytest.mark.parametrize("suffix", ["tif", "mgz", "nc", "nrrd", "mha"])
def test_long_labels_fit_and_a_lost_placement_is_told(tmp_path, suffix):
    labels = nibabel.Nifti1Image(DATA.astype("i8") + 614454277, AFFINE, dtype="i8")
    out, news = tmp_path / f"a.{suffix}", []
    claire_py.apply(np.eye(4), labels, out, like=labels, labels=True, progress=news.append)
    np.testing.assert_array_equal(whole(out)[0, 0], labels.dataobj)
    assert ["cannot hold the image's placement" in one.text for one in news] == [True] * (
        suffix in ("tif", "nc")
    )
    if suffix == "nrrd":
        theirs = sitk.ReadImage(out).TransformIndexToPhysicalPoint((1, 2, 3))
        np.testing.assert_allclose(theirs, (LPS @ AFFINE @ (1, 2, 3, 1))[:3])


def test_evaluate_scores_every_colour(tmp_path):
    picture = Image.fromarray((DATA[..., 0].T % 4).astype("u1"))
    picture.putpalette([0, 0, 0, 255, 0, 0, 0, 255, 0, 0, 0, 255])
    picture.save(tmp_path / "a.png")
    picture.convert("RGB").save(tmp_path / "b.png")
    field = saved(field_of(lambda points: points, (7, 6), LPS), tmp_path / "warp.nii")
    found = [
        claire_py.evaluate(field, labels=(tmp_path / name,) * 2)["labels"]["each"]
        for name in ("a.png", "b.png")
    ]
    assert list(found[0]) == ["1", "2", "3"] and len(found[1]) == 3


def test_info_on_each_kind_of_input(registered, tmp_path):
    folder = dicom_series(tmp_path / "series", RescaleSlope=2, RescaleIntercept=0)
    facts = json.loads(run("info", folder, "--json").stdout)
    assert [facts[key] for key in ("shape", "frames", "channels", "max", "warnings")] == [
        [7, 6, 5],
        1,
        1,
        2 * DATA.max(),
        [],
    ]
    np.testing.assert_allclose(facts["spacing_mm"], (1.5, 2, 2.5), rtol=1e-6)
    (tmp_path / "a.txt").write_text("point\n1\n1 2 3\n")
    assert re.search("^first points +-1 +-2 +3$", run("info", tmp_path / "a.txt").stdout, re.M)
    result, affine = info(registered), info(registered / "affine.txt")
    assert (result["kind"], affine["kind"]) == ("result", "transform")
    np.testing.assert_allclose(affine["matrix"], result["matrix"], atol=1e-12)


def test_ranks_read_their_own_slices(tmp_path):
    folder = dicom_series(tmp_path / "series")
    (tmp_path / "a.1D").write_text("1 0 0 0 0 1 0 0 0 0 1 0")
    run("apply", tmp_path / "a.1D", folder, "--like", folder, "-o", tmp_path / "a.nrrd", ranks=2)
    np.testing.assert_allclose(whole(tmp_path / "a.nrrd")[0, 0], DATA, atol=0.01)


def test_a_wrong_unit_is_pointed_out(no_rivals):
    small = phantom()
    small.header.set_xyzt_units("micron")
    start = np.diag([1e-3, 1e-3, 1e-3, 1])
    found = claire_py.register(phantom(), small, initial=start, stages="rigid").report
    assert "0.001 times as large" in found["warnings"][0]


@pytest.mark.parametrize("size, unit", [(1, ""), (0.5, "nm")])
def test_labels_that_lost_their_voxel_size_lie_on_their_image(tmp_path, size, unit):
    grid = FileGrid(DATA.shape, LPS @ np.diag([5e-4, 5e-4, 5e-4, 1]))
    result = claire_py.Result(
        Registration(Mapping(ALONE, grid.grid, np.eye(4)), grid, grid, {}, None)
    )
    stated = {"axes": "ZYX", "spacing": size, "unit": unit or "pixel"}
    path, news = tmp_path / "labels.tif", []
    tifffile.imwrite(path, DATA.T, imagej=True, resolution=(1 / size,) * 2, metadata=stated)
    claire_py.apply(result, path, tmp_path / "out.nii", labels=True, progress=news.append)
    np.testing.assert_array_equal(voxels(tmp_path / "out.nii"), DATA)
    assert "its image's grid" in news[0].text
