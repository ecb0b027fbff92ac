import nibabel
import numpy as np
import pytest

import claire_py
from claire_py.geometry import homogeneous
from tests.support import (
    anatomy,
    apart,
    bend,
    centred,
    folded_contrast,
    phantom,
    rigid,
    world_points,
)

SHAPE = (32, 36, 28)
POINTS = world_points(SHAPE, centred(SHAPE))
POINTS = POINTS[anatomy(bend(POINTS)) > 25]


def error(fixed, moving, points=POINTS, **options):
    result = claire_py.register(fixed, moving, **{"stages": "diffeo"} | options)
    assert result.report["det_min"] > 0
    return np.linalg.norm(
        result.apply_to_points(points, inverse=True) - bend(points), axis=1
    ).mean()


def test_the_bend_is_large_enough_to_matter():
    assert np.linalg.norm(POINTS - bend(POINTS), axis=1).mean() > 2


@pytest.mark.parametrize(
    "options",
    [{"metric": m} for m in ("ssd", "ncc", "lncc", "ngf", "mi")]
    + [
        {"preset": "fast"},
        {"preset": "accurate"},
        {"precision": "double"},
        {"shrink": 2},
        {"continuation": "scale"},
        {"stages": "rigid,bspline,diffeo"},
    ],
    ids=str,
)
def test_each_choice_recovers_a_bend(options):
    assert error(phantom(move=bend), phantom(), **options) < 0.8


def spoiled(data, kind):
    random = np.random.default_rng(0)
    if kind == "bias":
        return data * np.linspace(0.7, 1.3, len(data))[:, None, None]
    if kind == "offset":
        return 1e-3 * data - 1000e-3
    if kind == "outliers":
        return np.where(random.random(data.shape) < 3e-4, 1e6, data)
    data = data + random.normal(0, 0.5, data.shape) + 1000
    data[:3], data[14:16, 14:17, 12:15] = (
        {"nan": np.nan, "inf": np.inf, "padding": -2048}[kind],
        np.nan,
    )
    return data


@pytest.mark.parametrize("kind", ["bias", "offset", "outliers", "nan", "inf", "padding"])
def test_spoiled_intensities(kind):
    assert (
        error(
            phantom(move=bend),
            phantom(contrast=lambda data: spoiled(data, kind)),
            stages="affine,diffeo",
        )
        < 0.7
    )


def test_another_contrast():
    assert error(phantom(move=bend), phantom(contrast=folded_contrast), metric="mi") < 1


def test_a_slab_of_long_voxels_that_cuts_the_anatomy():
    slab = phantom((40, 44, 5), centred((40, 44, 5), (1.5, 1.5, 4)), bend)
    assert error(slab, phantom(), POINTS[np.abs(POINTS[:, 2]) < 7], stages=None) < 1.0


def test_a_mask_on_another_grid():
    mask = phantom(
        (20, 20, 20), centred((20, 20, 20), 3.3), contrast=lambda data: (data > 5) * -0.5
    )
    assert error(phantom(move=bend), phantom(), fixed_mask=mask, moving_mask=mask) < 0.7


def test_planes_and_arrays():
    fixed, moving = (
        phantom((70, 80), centred((70, 80), 1.0), move).get_fdata() for move in (bend, None)
    )
    result = claire_py.register(fixed, moving)
    assert np.abs(result.warped - fixed).mean() < 0.1 * np.abs(moving - fixed).mean()
    assert result.warp.shape == (70, 80, 2) and "<img" in result._repr_html_()


def test_a_coronal_slice_and_a_tiny_image():
    turn = centred((50, 40), 1.4, turn=(np.pi / 2, 0, 0))
    move = rigid((0, 0.1, 0), (2, 0, -1))
    result = claire_py.register(
        phantom((50, 40, 1), turn, move), phantom((50, 40, 1), turn), stages="rigid"
    )
    assert apart(result.affine, move) < 0.1
    tiny = [phantom((6, 7, 5), centred((6, 7, 5), 9.0), m) for m in (rigid(), None)]
    assert np.isfinite(claire_py.register(*tiny).warp.get_fdata()).all()


def test_slices_in_different_planes_do_not_fold():
    data = phantom((50, 40, 1), centred((50, 40), 1.4)).get_fdata()
    images = (nibabel.Nifti1Image(one, np.eye(4)) for one in (data.swapaxes(1, 2), data))
    result = claire_py.register(*images, stages="global,rigid")
    assert result.verdict == "aligned"
    assert np.allclose(result.jacobian.get_fdata(), 1, atol=1e-3)


def test_the_unit_of_length_does_not_matter():
    images, small = (phantom(move=bend), phantom()), homogeneous(1e-3 * np.eye(3))
    in_mm, in_microns = (
        claire_py.register(
            *(nibabel.Nifti1Image(i.dataobj, m @ i.affine) for i in images)
        ).warp.get_fdata()
        for m in (np.eye(4), small)
    )
    assert np.abs(1e3 * in_microns - in_mm).max() < 0.1


def test_swapping_the_images_gives_the_inverse_and_runs_repeat():
    a, b = phantom(move=bend), phantom()
    there, again, back = (
        claire_py.register(*images, stages="diffeo") for images in ((a, b), (a, b), (b, a))
    )
    undone = there.apply_to_points(POINTS, inverse=True)
    assert np.abs(back.apply_to_points(POINTS) - undone).max() < 0.02
    assert (there.warp.get_fdata() == again.warp.get_fdata()).all()


def test_the_det_bound_holds_in_the_written_warp():
    found = claire_py.register(
        phantom(move=lambda p: bend(p * 1.15)),
        phantom(),
        stages="diffeo",
        metric="ssd",
        det_bound=0.8,
    ).report
    assert found["det_min"] >= 0.8 and 1.15 < found["det_max"] <= 1.25


def test_unrelated_images_are_flagged_and_python_stays_silent(capfd, short_search):
    noise, news = np.random.default_rng(0).random((2, *SHAPE)), []
    found = claire_py.register(*noise, stages="rigid", progress=news.append).report
    assert not found["looks_aligned"] and "failed" in found["verdict"]
    assert "warning" in {line.stage for line in news} and capfd.readouterr() == ("", "")


def test_an_earlier_result_is_a_start(pair, registered):
    found = claire_py.register(*pair, stages="diffeo", initial=registered)
    assert (found.affine == claire_py.load(registered).affine).all()
