from dataclasses import replace

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

import claire_py
from claire_py.geometry import homogeneous
from claire_py.linear.alignment import Aligner
from claire_py.pipeline import rules
from tests.scenes import PLANE, picture, tissue
from tests.support import (
    SHARED,
    apart,
    centred,
    folded_contrast,
    needs_shared,
    phantom,
    rigid,
    saved,
    voxels,
)

SHEAR = homogeneous([[1.05, 0.04, 0], [0, 0.96, 0.03], [0.02, 0, 1.02]])


pytestmark = pytest.mark.usefixtures("no_rivals")  # These tests read no verdict.


@pytest.mark.parametrize("metric", ["ssd", "ncc", "ngf", "mi"])
@pytest.mark.parametrize(
    "model, move",
    [("rigid", rigid()), ("similarity", rigid(scale=1.06)), ("affine", rigid() @ SHEAR)],
)
def test_each_measure_recovers_each_model(metric, model, move):
    contrast = folded_contrast if metric == "mi" else np.negative if metric == "ngf" else None
    result = claire_py.register(
        phantom(move=move), phantom(contrast=contrast), stages=model, metric=metric
    )
    assert apart(result.affine, move) < 0.3


def test_auto_tells_contrasts_apart():
    for contrast, metric in ((np.sqrt, "lncc"), (folded_contrast, "ngf")):
        assert (
            claire_py.register(
                phantom(move=rigid()), phantom(contrast=contrast), stages="rigid"
            ).report["metric"]
            == metric
        )


def test_masks_hide_a_lesion():
    moving, mask = phantom(), np.ones((32, 36, 28), bool)
    moving.dataobj[6:20, 6:16], mask[5:21, 5:17] = 110, False
    options = {"stages": "rigid", "metric": "ncc"}
    assert apart(claire_py.register(phantom(move=rigid()), moving, **options).affine, rigid()) > 1
    assert (
        apart(
            claire_py.register(phantom(move=rigid()), moving, moving_mask=mask, **options).affine,
            rigid(),
        )
        < 0.3
    )


@pytest.mark.parametrize("shape, turn", [((32, 36, 28), (0.3, -0.2, 0.4)), ((40, 44), (0, 0, 0.4))])
def test_simpleitk_reproduces_the_image_from_affine_txt(tmp_path, shape, turn):
    move = rigid(np.array(turn) / 4, (2, -1, len(shape) - 2))
    fixed = saved(phantom(shape, centred(shape, turn=turn), move), tmp_path / "fixed.nii")
    moving = saved(phantom(shape, centred(shape, (-2, 2, 2))), tmp_path / "moving.nii")
    result = claire_py.register(fixed, moving, stages="affine", output=tmp_path / "out")
    theirs = sitk.Resample(
        sitk.ReadImage(moving),
        sitk.ReadImage(fixed),
        sitk.ReadTransform(str(tmp_path / "out/affine.txt")),
    )
    np.testing.assert_allclose(
        sitk.GetArrayFromImage(theirs).T, voxels(tmp_path / "out/warped.nii.gz"), atol=0.01
    )
    assert apart(result.affine, move, len(shape) == 2) < 0.3


@needs_shared
def test_the_brainweb_slices_land_where_itk_puts_them():
    files = (
        SHARED / "slices" / f"Brain{name}.png"
        for name in ("T1SliceBorder20", "ProtonDensitySliceR10X13Y17")
    )
    matrix = claire_py.register(*files, stages="rigid").affine
    np.testing.assert_allclose(
        matrix[:2, :2], [[0.984809, -0.173642], [0.173642, 0.984809]], atol=2e-3
    )
    np.testing.assert_allclose(-matrix[:2, 3], (36.9919, -1.23402), atol=0.4)


@needs_shared
def test_the_tilted_ct_scans_agree_through_their_sheared_headers():
    files = [SHARED / "awkward" / f"ct_tilt_{name}.nii.gz" for name in ("minus18", "plus16")]
    centre = homogeneous(
        shift=nibabel.affines.apply_affine(nibabel.load(files[0]).affine, (64, 64, 27))
    )
    found = claire_py.register(*files, stages="rigid")
    assert apart(found.affine @ centre, centre) < nibabel.load(files[0]).header.get_zooms()[0]
    assert found.report["edge_agreement"]["before"] > 0.5


@pytest.mark.parametrize("metric", ["mi", "ngf"])
def test_zeros_that_cut_the_anatomy_are_no_edge(metric):
    shape = (50, 56, 48)
    fixed, moving = (phantom(shape, centred(shape, 1.3), move) for move in (rigid(), None))
    data = moving.get_fdata() + np.random.default_rng(0).uniform(1, 3, shape)
    data[:, :, :15] = 0
    cut = nibabel.Nifti1Image(data, moving.affine)
    assert (
        apart(claire_py.register(fixed, cut, stages="affine", metric=metric).affine, rigid()) < 0.15
    )


@pytest.mark.parametrize("spoiled, winner", [("mi", "ngf"), ("ngf", "mi")])
def test_of_two_fits_that_stand_the_blocks_choose_the_better(monkeypatch, spoiled, winner):
    def off_by_two_pixels(aligner, model, metric, *others):
        found, shift = fit(aligner, model, metric, *others), (2 * (metric == spoiled), 0, 0)
        return replace(found, matrix=found.matrix @ homogeneous(shift=shift))

    fit = Aligner.fit
    monkeypatch.setattr(Aligner, "fit", off_by_two_pixels)
    monkeypatch.setattr(rules, "fit_by_support", lambda *_: True)
    if winner == "mi":
        monkeypatch.setattr(rules, "fit_in_doubt", lambda *_: True)
    image = picture(PLANE, scene=tissue)
    result = claire_py.register(image, image, stages="rigid")
    assert result.report["stages"][-1]["fitted_by"] == winner
    assert np.abs(result.affine - np.eye(4)).max() < 0.2
