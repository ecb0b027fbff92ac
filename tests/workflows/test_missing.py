"""Zero is a value: what lies beyond an image, NaN within it, and detail that a grid cannot hold."""

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

import claire_py
from claire_py.geometry import homogeneous
from claire_py.images.blanks import zeroed_slices
from claire_py.images.prepared import PreparedImage
from tests.support import centred, phantom, rigid, run, saved, volume_of, voxels, world_points

SHAPE = (32, 36, 28)
GRID, AWAY = centred(SHAPE), homogeneous(shift=(21, 0, 0))
BODY = phantom().get_fdata()
NOISE = np.random.default_rng(0).normal(size=(2, *SHAPE))
ROUND_VIEW = np.linalg.norm(world_points(SHAPE, GRID)[..., :2], axis=-1) < 31
CT = np.where(BODY > 20, BODY - 30, -1000) + 8 * NOISE[0]


def image_of(data):
    return nibabel.Nifti1Image(np.float32(data), GRID)


@pytest.fixture
def carried(in_chunks, tmp_path):
    """Gives the image, once it has come out the same whole and in blocks."""

    def both_ways(data, matrix=AWAY, **options):
        image = image_of(data)
        options = {"like": image} | options
        whole = claire_py.apply(matrix, image, **options).get_fdata()
        with in_chunks():
            claire_py.apply(matrix, image, tmp_path / "a.nii", overwrite=True, **options)
        assert np.isclose(voxels(tmp_path / "a.nii"), whole, 1e-3, 0.05, True).mean() > 0.999
        return whole

    return both_ways


@pytest.mark.parametrize(
    "data, wanted, within",
    [
        (CT, -1000, 10),
        (np.where(ROUND_VIEW, CT, -3024), -1000, 10),
        (np.where(BODY > 20, -850, 40) + 8 * NOISE[0], -850, 10),  # A lung, cropped.
        (240 - 2 * BODY + 2 * NOISE[0], 240, 3),
        (100 + 9 * BODY + 2 * NOISE[0], 100, 3),
        (np.hypot(BODY + NOISE[0], NOISE[1]), 0, 0),
        (NOISE[0], 0, 0),
        (np.ones(SHAPE), 0, 0),
        (np.where(BODY > 20, BODY, np.nan), np.nan, 0),
    ],
)
def test_beyond_an_image_lies_its_own_background(data, wanted, within, carried):
    np.testing.assert_allclose(carried(data)[-9:], wanted, atol=within)


def test_each_frame_has_its_own_and_labels_have_none(carried):
    found = carried(np.stack([CT, BODY * (BODY > 5) + 7], -1), interpolation="cubic")
    assert np.allclose(found[-1], (-1000, 7), atol=10) and np.all(found[-1, ..., 1] == 7)
    for options in ({"labels": True}, {"interpolation": "nearest"}):
        assert not carried(5 - BODY.round() // 30, **options)[-9:].any()
    assert (carried(CT, fill=-5)[-9:] == -5).all()
    labels = nibabel.Nifti1Image(np.uint8(BODY), GRID)
    for fill in (-1, 0.5, np.nan):
        with pytest.raises(claire_py.InputError, match="from 0 to 255"):
            claire_py.apply(AWAY, labels, like=labels, labels=True, fill=fill)


def test_a_slide_keeps_its_colour_around_it_at_any_size(in_chunks, tmp_path):
    pixels = np.uint8(
        (244, 238, 230) - np.kron(BODY[..., 14], np.ones((4, 4)))[..., None] * (1, 2, 1)
    )
    Image.fromarray(pixels).save(slide := tmp_path / "slide.png")
    claire_py.apply(AWAY, slide, tmp_path / "whole.tif", like=slide)
    with in_chunks():
        claire_py.apply(
            AWAY, slide, tmp_path / "blocks.tif", like=slide, progress=(heard := []).append
        )
    assert any(news.text.endswith("100%") for news in heard)
    for name in ("whole.tif", "blocks.tif"):
        found = tifffile.imread(tmp_path / name)
        assert found.dtype == np.uint8 and (found[:, 21:] == pixels[:, :-21]).all()
        assert np.abs(found[:, :21] - np.array((244, 238, 230))).max() <= 1


def test_warped_has_air_around_it_or_what_is_asked_for(tmp_path, no_rivals):
    pair = image_of(CT), nibabel.Nifti1Image(np.float32(CT[:-3]), GRID)
    options = {"stages": "rigid", "output": tmp_path, "save": "warped", "resume": True}
    plain = claire_py.register(*pair, **options)
    assert np.allclose(voxels(tmp_path / "warped.nii.gz")[-2:], -1000, atol=10)
    filled = claire_py.register(*pair, fill=np.nan, **options)
    assert np.isnan(voxels(tmp_path / "warped.nii.gz")[-2:]).all()
    assert filled.report["edge_agreement"] == plain.report["edge_agreement"]


@pytest.mark.parametrize("how", ["linear", "cubic", "sinc", "area"])
def test_nan_is_mixed_into_no_value(how, carried):
    found = carried(np.where(BODY > 20, 1200, np.nan), rigid(scale=1.1), interpolation=how)
    assert np.nanmax(np.abs(found - 1200)) < 0.1
    assert np.isfinite(found).sum() == pytest.approx((BODY > 20).sum() / 1.1**3, rel=0.03)


def test_nan_around_a_specimen_is_its_background_and_a_hole_is_not():
    zeros = BODY * (BODY > 20)
    around = np.where(zeros, zeros, np.nan)
    first, second = (
        PreparedImage.of("", volume_of(image_of(data)), None) for data in (zeros, around)
    )
    assert (first.image.local == second.image.local).all() and second.mask is None
    around[13:19, 15:21, 11:17] = np.nan
    mask = PreparedImage.of("", volume_of(image_of(around)), None).mask.local
    assert 6**3 <= np.sum(mask == 0) <= 8**3


def test_zeroed_slices_do_not_darken_a_template(tmp_path):
    whole = phantom((60, 70), centred((60, 70), 1.0)).get_fdata()
    whole *= whole > 3
    assert zeroed_slices(volume_of(nibabel.Nifti1Image(whole, np.eye(4)))) is None
    cut = whole * (np.arange(70) < 50) * (np.arange(60) != 25)[:, None]
    images = [nibabel.Nifti1Image(np.float32(x), np.eye(4)) for x in (whole, 1.01 * whole, cut)]
    claire_py.template(images, tmp_path, rounds=1, preset="fast")
    found = np.squeeze(voxels(tmp_path / "template.nii.gz"))
    for part in (np.s_[22:38, 50:56], np.s_[25, 20:45]):
        assert found[part].mean() == pytest.approx(whole[part].mean(), rel=0.05)


def test_area_gives_the_means_of_boxes_and_others_warn(carried, tmp_path):
    steps, data = np.array((4, 3, 7)), 50 + 10 * NOISE[0]
    means = data.reshape(8, 4, 12, 3, 4, 7).mean((1, 3, 5))
    like = nibabel.Nifti1Image(means, GRID @ homogeneous(np.diag(steps), (steps - 1) / 2))
    assert np.allclose(carried(data, np.eye(4), like=like, interpolation="area"), means, atol=1e-3)
    for how, warned in (("area", False), ("linear", True)):
        heard = []
        claire_py.apply(
            np.eye(4), image_of(data), like=like, interpolation=how, progress=heard.append
        )
        assert any("--interpolation area" in news.text for news in heard) == warned
    data[:4, :3, :2] = np.nan
    np.savetxt(tmp_path / "same.txt", np.eye(4))
    words = saved(image_of(data), tmp_path / "in.nii"), "--like", saved(like, tmp_path / "like.nii")
    output = "--interpolation", "area", "-o", tmp_path / "out.nii"
    run("apply", f"greedy:{tmp_path}/same.txt", *words, *output, ranks=3)
    means[0, 0, 0] = np.nanmean(data[:4, :3, :7])
    assert np.allclose(voxels(tmp_path / "out.nii"), means, atol=1e-3)
