import nibabel
import numpy as np
import pytest

import claire_py
from claire_py.geometry import move_points
from tests.scenes import tissue
from tests.support import apart, centred, phantom, report, rigid, saved, smooth_noise, world_points

MOVES = [
    rigid(np.array((0.02, -0.01, 0.03)) * k, np.array((0.8, -0.5, 0.3)) * k)
    for k in (0, 0, 1, -1, 2, 0.5)
]
AFFINE = centred((32, 36, 28))


def corrected(folder, change=lambda index, data: data, affine=AFFINE, **options):
    volumes = [phantom(affine=affine, move=np.linalg.inv(move)).get_fdata() for move in MOVES]
    data = np.stack([change(index, data) for index, data in enumerate(volumes)], -1)
    return claire_py.motion(nibabel.Nifti1Image(data, affine), folder, **options)


@pytest.mark.parametrize("signal, noise, blank", [(0, 0, [0]), (0, 30, [0]), (1, 25, [])])
def test_a_bad_first_volume_harms_no_other(signal, noise, blank, tmp_path):
    def spoiled(index, data):
        return (
            data if index else signal * data + np.random.default_rng(0).normal(0, noise, data.shape)
        )

    found = corrected(tmp_path, spoiled)
    assert (found[0] == np.eye(4)).all() and report(tmp_path)["blank_volumes"] == blank
    assert len(report(tmp_path)["warnings"]) == len(blank)
    assert max(map(apart, found[1:] @ np.linalg.inv(found[1]), MOVES[1:])) < 0.1
    assert max(map(apart, found, MOVES)) < (0.1 if blank else 0.7)


def test_another_contrast_invents_no_motion_in_the_frame_of_the_reference(tmp_path):
    def weighted(index, data):
        return data * np.exp(-0.5 - 2.5 * ((data - 55) / 40).clip(0)) if index % 4 else data

    found = corrected(tmp_path, weighted, reference=4)
    assert max(map(apart, found, MOVES @ np.linalg.inv(MOVES[4]))) < 0.2
    assert report(tmp_path)["other_contrast"] == [0, 4]


@pytest.mark.parametrize("hand, in_columns", [(1, False), (-1, True)])
def test_gradients_turn_with_the_head(hand, in_columns, tmp_path):
    affine = centred((32, 36, 28), (2 * hand, 2, 2), (0.3, 0.1, -0.2))
    axes = centred((32, 36, 28), (-1, 1, 1), (0.3, 0.1, -0.2))[:3, :3]  # FSL's, for either hand.
    fibre = np.array((0.6, 0, 0.8))
    # Each gradient lies along the fibre, wherever the head has turned it.
    table = np.array([axes.T @ move[:3, :3] @ fibre for move in MOVES]) * np.c_[[0, 1, 1, 1, 1, 1]]
    np.savetxt(tmp_path / "dwi.bvec", table if in_columns else table.T)
    corrected(tmp_path / "out", affine=affine, bvecs=tmp_path / "dwi.bvec")
    found = np.loadtxt(tmp_path / "out/corrected.bvec")
    found = found if in_columns else found.T
    assert not found[0].any() and np.allclose(found[1:], axes.T @ fibre, atol=0.004)


@pytest.mark.parametrize(
    "text, words", [("1 0\n0 1\n0 0\n", "6 volumes"), ("0 1000 x\n", "numbers")]
)
def test_a_bad_table_is_refused(text, words, tmp_path):
    (tmp_path / "bvec").write_text(text)
    with pytest.raises(claire_py.InputError, match=words):
        corrected(tmp_path / "out", bvecs=tmp_path / "bvec")
    assert not (tmp_path / "out").exists()


def test_an_array_may_have_five_axes_if_they_are_named(tmp_path):
    still = phantom(affine=AFFINE).get_fdata()
    series = np.array([[still], [np.roll(still, 2, 0)]])
    found = claire_py.motion(series, tmp_path, axes="tcxyz")
    assert apart(found[1], rigid((0, 0, 0), (2, 0, 0))) < 0.1


def test_an_empty_series_is_refused(tmp_path):
    empty = saved(nibabel.Nifti1Image(np.zeros((9, 9, 9, 3), "f4"), AFFINE), tmp_path / "a.nii")
    with pytest.raises(claire_py.InputError, match="constant"):
        claire_py.motion(empty, tmp_path / "out")


def filmed(folder, moves, change=lambda index, data: data):
    """A window on a field of tissue."""
    grid = centred((90, 80), 1.0)
    points = world_points((90, 80), grid)
    frames = [tissue(move_points(np.linalg.inv(move), points)) for move in moves]
    data = np.stack([change(index, frame) for index, frame in enumerate(frames)], -1)
    return claire_py.motion(nibabel.Nifti1Image(np.float32(data), grid), folder)


def test_jumps_and_turns_of_any_size_are_found(tmp_path):
    steps = (0, 0, 0), (0, 1, 0), (0, 0, 1), (0, 24, -13), (0, -20, 18), (1.2, 5, 3)
    moves = [rigid((0, 0, turn), (x, y, 0)) for turn, x, y in steps]
    found = filmed(tmp_path, moves)
    assert max(apart(a, b, planar=True) for a, b in zip(found, moves, strict=True)) < 0.1
    assert not report(tmp_path)["warnings"]


@pytest.mark.parametrize("value", [6e4, -6e4])
def test_a_stuck_voxel_holds_no_volume_back(value, tmp_path):
    def stuck(_, data):
        data[12, 20, 14] = value
        return data

    assert max(map(apart, corrected(tmp_path, stuck), MOVES)) < 0.1


def test_a_fit_that_fails_is_named_as_such(tmp_path):
    def replaced(index, data):
        return data.mean() + data.std() * smooth_noise(data.shape, 3) if index == 2 else data

    filmed(tmp_path, [rigid((0, 0, 0), (x, 0, 0)) for x in range(4)], replaced)
    found = report(tmp_path)
    assert (found["failed_volumes"], found["blank_volumes"]) == ([2], [])
    assert "failed to align 1" in found["verdict"] and "could not be" in found["warnings"][0]
