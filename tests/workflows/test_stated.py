"""Files that do not say what they hold go in as they are, and a result remembers what was said."""

import nibabel
import numpy as np
import pytest
import tifffile

import claire_py
from tests.support import SHARED, apart, needs_shared, phantom, refused, report, rigid, run, voxels

# x points to the left, y to the feet and z to the back, from a corner at the world's zero.
AFFINE = np.array([[-2.0, 0, 0, 0], [0, 0, -1.8, 0], [0, -1.6, 0, 0], [0, 0, 0, 1]])
MIDDLE = rigid((0, 0, 0), (30, 33, 25))
SAID = (
    "--moving-spacing",
    "2000,1600,1800um",
    "--moving-orientation",
    "LIP",
    "--moving-axes",
    "zcyx",
)


def pages(path, *channels):
    data = np.squeeze(np.transpose(channels, (3, 0, 2, 1)))
    tifffile.imwrite(path, data, photometric="minisblack")
    return path


def test_a_result_remembers_what_was_said_of_its_files(pair, tmp_path):
    truth = phantom((31, 32, 38), AFFINE, MIDDLE)
    data, out = truth.get_fdata(dtype="f4"), tmp_path / "out"
    stack = pages(tmp_path / "stack.tif", np.float32(data > 50), data)
    words = "register", pair[1], stack, "-o", out, "--stages", "global,rigid", "--moving-channel", 1
    assert not run(*words, *SAID).stderr
    result = claire_py.load(out)
    assert apart(result.affine, np.linalg.inv(MIDDLE)) < 0.1
    expected = result.apply(truth).get_fdata()
    assert np.allclose(result.apply(stack).get_fdata()[..., 1], expected, atol=0.01)
    other = pages(tmp_path / "one channel.tif", data)
    assert np.allclose(result.apply(other).get_fdata(), expected, atol=0.01)
    back = claire_py.apply(out, pair[1], inverse=True, like=other)
    assert np.allclose(back.affine, AFFINE)
    # Another resolution needs its own voxel size, and no more.
    heard, half = [], pages(tmp_path / "half.tif", data[::2])
    claire_py.apply(
        out, half, file := tmp_path / "a.nii", spacing=(4, 1.6, 1.8), progress=heard.append
    )
    assert np.corrcoef(voxels(file).ravel(), expected.ravel())[0, 1] > 0.99
    assert "as was stated" in heard[0].text
    assert "another moving image" in refused(*words, *SAID[:3], "RIP", *SAID[4:], "--resume")


def test_masks_and_arrays_follow_their_image():
    fixed, moving = (phantom((31, 32, 38), AFFINE, move @ MIDDLE) for move in (rigid(), np.eye(4)))
    arrays = [image.get_fdata().T for image in (fixed, moving)]
    said = {"spacing": (2, 1.6, 1.8), "orientation": "LIP", "axes": "zyx"}
    said = {f"{side}_{name}": one for side in ("fixed", "moving") for name, one in said.items()}
    result = claire_py.register(*arrays, stages="rigid", fixed_mask=arrays[0] > 20, **said)
    assert apart(MIDDLE @ result.affine @ np.linalg.inv(MIDDLE), rigid()) < 0.2
    assert np.allclose(result.apply(arrays[1]), result.warped, atol=0.01)
    assert np.corrcoef(result.warped.ravel(), arrays[0].ravel())[0, 1] > 0.99


def test_our_own_output_is_not_transposed_again(tmp_path):
    cube = phantom((30, 30, 30))
    crossed = nibabel.Nifti1Image(cube.get_fdata().T, np.eye(4))
    result = claire_py.register(
        crossed, cube, stages="global,rigid", fixed_axes="zyx", fixed_spacing=2
    )
    for image in (crossed, result.warped):
        assert np.abs(result.apply(image, inverse=True).get_fdata() - cube.get_fdata()).mean() < 0.1


def test_unnamed_pages_are_frames_to_motion(tmp_path):
    frames = [phantom((50, 56), move=rigid((0, 0, 0), (x, 0, 0))).get_fdata().T for x in (0, 1, 3)]
    tifffile.imwrite(path := tmp_path / "frames.tif", np.float32(frames), photometric="minisblack")
    for name, said, warnings in (("a", {}, 1), ("b", {"axes": "tyx"}, 0)):
        found = claire_py.motion(path, tmp_path / name, spacing="2um", **said)
        assert np.allclose(found[:, 0, 3], (0, 1e-3, 3e-3), atol=1e-4)
        assert len(report(tmp_path / name)["warnings"]) == warnings
    with pytest.raises(claire_py.InputError, match="--axes"):
        claire_py.motion(path, tmp_path / "c", axes="zyx")


@needs_shared
@pytest.mark.parametrize(
    ("name", "spacing", "code"), [("brain", "80,80,100um", "RIA"), ("hemisphere", "100um", "LIP")]
)
def test_cleared_brains_register_to_the_atlas_as_they_are(name, spacing, code):
    result = claire_py.register(
        SHARED / "lightsheet/allen_100um.nrrd",
        SHARED / f"lightsheet/{name}.tif",
        stages="global,affine",
        fixed_spacing="100um",
        fixed_orientation="PIL",
        moving_spacing=spacing,
        moving_orientation=code,
    )
    turn = result.affine[:3, :3] / np.cbrt(np.linalg.det(result.affine))
    assert result.verdict == "aligned" and turn.diagonal().min() > 0.75
    assert nibabel.aff2axcodes(result.warped.affine) == tuple("PIL")
