"""Another tool's displacement field is scored as SimpleITK applies it."""

import json

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

import claire_py
from tests.support import centred, phantom, refused, run, saved

SOLID, PLANE = (30, 34, 28), (60, 54)


def label_maps(folder, shape):
    turn = (0.2, -0.1, 0.3) if len(shape) == 3 else (0, 0, 0.3)
    grids = centred(shape, 2.1, turn), centred(shape, (-1.9, 2, 2.2))
    images = (phantom(shape, grid, contrast=lambda data: data // 30) for grid in grids)
    return [saved(image, folder / f"{i}.nii") for i, image in enumerate(images)]


def field_on(path, coarser=1):
    """A smooth field made by SimpleITK, on this image's grid or on a coarser one around it."""
    image = sitk.ReadImage(path)
    spline = sitk.BSplineTransformInitializer(image, [2] * image.GetDimension())
    spline.SetParameters(np.random.default_rng(0).normal(1, 3, spline.GetNumberOfParameters()))
    size, spacing = np.array(image.GetSize()), coarser * np.array(image.GetSpacing())
    size = size if coarser == 1 else size // coarser + 2
    return sitk.TransformToDisplacementField(
        spline,
        sitk.sitkVectorFloat64,
        size.tolist(),
        image.GetOrigin(),
        spacing.tolist(),
        image.GetDirection(),
    )


def check_against_simpleitk(path, labels):
    transform = sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))
    fixed, moving = (sitk.ReadImage(file, sitk.sitkUInt8) for file in labels)
    measures, n = sitk.LabelOverlapMeasuresImageFilter(), fixed.GetDimension()
    measures.Execute(fixed, sitk.Resample(moving, fixed, transform, sitk.sitkNearestNeighbor))
    points = np.random.default_rng(0).uniform(-15, 15, (20, n))
    ends = points, np.array([transform.TransformPoint(point) for point in points])
    landmarks = [np.pad(lps, [(0, 0), (0, 3 - n)]) * (-1, -1, 1) for lps in ends]
    scores = claire_py.evaluate(path, labels=labels, landmarks=landmarks)
    assert scores["landmarks"]["max"] < 1e-3 and scores["landmarks"]["mean_before"] > 1
    for name, figures in scores["labels"]["each"].items():
        assert figures["dice"] == pytest.approx(measures.GetDiceCoefficient(int(name)), abs=1e-3)


@pytest.mark.parametrize("coarser", [1, 3])
@pytest.mark.parametrize("suffix", ["nii.gz", "nrrd", "mha"])
@pytest.mark.parametrize("shape", [SOLID, PLANE])
def test_a_field_that_itk_wrote(tmp_path, shape, suffix, coarser):
    labels = label_maps(tmp_path, shape)
    sitk.WriteImage(field_on(labels[0], coarser), path := tmp_path / f"field.{suffix}")
    check_against_simpleitk(path, labels)


@pytest.fixture
def written(tmp_path):
    labels = label_maps(tmp_path, SOLID)
    sitk.WriteImage(field_on(labels[0]), tmp_path / "field.nii")
    return nibabel.load(tmp_path / "field.nii"), labels


def test_the_intent_of_a_displacement_means_ras(written, tmp_path):
    field, labels = written
    field.header.set_intent("displacement vector")
    check_against_simpleitk(saved(field, tmp_path / "ras.nii"), labels)


def test_det_j_is_that_of_the_matrix_in_an_affine_field(written, tmp_path):
    linear = np.array([[1.2, 0.1, 0], [0, 0.8, 0.2], [0.1, 0, 1.1]])
    maker = sitk.TransformToDisplacementFieldFilter()
    maker.SetReferenceImage(sitk.ReadImage(written[1][0]))
    sitk.WriteImage(
        maker.Execute(sitk.AffineTransform(linear.ravel(), (1, 2, 3))), tmp_path / "a.nii"
    )
    scores = claire_py.evaluate(tmp_path / "a.nii")
    assert [scores["det_min"], scores["det_max"]] == pytest.approx(
        [np.linalg.det(linear)] * 2, 1e-4
    )


def test_our_own_field_scores_as_its_result_does_on_two_ranks(pair, registered, tmp_path):
    images = [nibabel.load(path) for path in pair]
    labels = [
        saved(nibabel.Nifti1Image(image.get_fdata() // 30, image.affine), tmp_path / f"{i}.nii")
        for i, image in enumerate(images)
    ]
    (table := tmp_path / "points.csv").write_text("x,y,z\n1,2,3\n-14,9,-11\n")
    words = "--labels", *labels, "--landmarks", table, table, "--mask", labels[0]
    field = json.loads(run("evaluate", registered / "warp.nii.gz", *words, ranks=2).stdout)
    result = claire_py.evaluate(registered, labels=labels, landmarks=(table, table), mask=labels[0])
    assert field["labels"]["dice_mean"] == pytest.approx(result["labels"]["dice_mean"], abs=1e-3)
    assert field["landmarks"] == pytest.approx(result["landmarks"], abs=0.02)
    assert field["sd_log_det"] == pytest.approx(result["sd_log_det"], rel=1e-3)


def test_what_is_no_itk_field_is_refused(written, tmp_path):
    field, labels = written
    assert "no ITK displacement field" in refused("evaluate", labels[0])
    data, holed = field.get_fdata(), field.get_fdata().copy()
    holed[3, 4, 5] = np.nan
    for values, intent, name, cause in (
        (data[:, :, :, 0], "none", "", "no ITK"),  # As FSL writes it.
        (data, "vector", "NREG_TRANS", "no ITK"),
        (data[..., :2], "vector", "", "no ITK"),
        (holed, "vector", "", "NaN"),
    ):
        image = nibabel.Nifti1Image(values, field.affine)
        image.header.set_intent(intent, name=name)
        with pytest.raises(claire_py.InputError, match=cause):
            claire_py.evaluate(saved(image, tmp_path / "other.nii"))


def test_what_a_field_does_not_cover_is_refused(written, tmp_path):
    field, labels = written
    half, far = saved(field.slicer[:15], tmp_path / "half.nii"), [[500, 0, 0]]
    for cause, truth in (
        ("labels outside", {"labels": labels}),
        ("landmarks lie outside", {"landmarks": (far, far)}),
        ("moving array", {"labels": (labels[0], np.ones(SOLID))}),
    ):
        with pytest.raises(claire_py.InputError, match=cause):
            claire_py.evaluate(half, **truth)
