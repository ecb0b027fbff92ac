import json
import shutil

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from nitransforms.nonlinear import DenseFieldTransform
from nitransforms.resampling import apply as nitransforms_apply
from scipy import ndimage

import claire_py
from tests.support import python, report, run, saved, voxels, world_points


def itk_transform(path):
    return sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))


def inside_points(path):
    image = nibabel.load(path)
    return world_points(image.shape, image.affine)[image.get_fdata() > 25]


def test_the_folder_holds_the_contracts_files_and_nothing_else(registered):
    images = {f"{stem}.nii.gz" for stem in ("warped", "warp", "inverse_warp", "jacobian")}
    assert {p.name for p in registered.iterdir()} == images | {
        "affine.txt",
        "result.h5",
        "report.json",
        "report.html",
    }
    found = report(registered)
    assert found["converged"] and found["looks_aligned"] and found["format_version"] == 9
    for name in (
        "newton_iterations",
        "hessian_matvecs",
        "relative_mismatch",
        "det_min",
        "seconds",
        "peak_memory_bytes",
        "ranks",
        "threads",
    ):
        assert found[name] > 0


def test_the_map_is_the_true_one(pair, registered, truth):
    points = inside_points(pair[0])
    found = claire_py.load(registered).apply_to_points(points, inverse=True)
    assert np.linalg.norm(found - truth(points), axis=1).mean() < 0.5


def test_other_programs_get_our_image_from_our_warp(pair, registered):
    ours, warp = voxels(registered / "warped.nii.gz"), registered / "warp.nii.gz"
    theirs = sitk.Resample(sitk.ReadImage(pair[1]), sitk.ReadImage(pair[0]), itk_transform(warp))
    np.testing.assert_allclose(sitk.GetArrayFromImage(theirs).T, ours, atol=0.01)
    theirs = nitransforms_apply(
        DenseFieldTransform.from_filename(warp, fmt="itk"), pair[1], pair[0], order=1
    )
    assert np.abs(theirs.get_fdata() - ours).mean() < 1e-3  # It ends the image half a voxel sooner.
    assert nibabel.load(warp).header["intent_code"] == 1007
    code = (
        "import ants, sys; f, m, w = map(ants.image_read, sys.argv[1:4]);"
        "assert abs(ants.apply_transforms(f, m, sys.argv[4]).numpy() - w.numpy()).max() < 0.01"
    )
    python("-c", code, *pair, registered / "warped.nii.gz", warp)


def test_the_inverse_undoes_the_warp(pair, registered):
    there, back = (
        itk_transform(registered / name) for name in ("warp.nii.gz", "inverse_warp.nii.gz")
    )
    points = inside_points(pair[0])[::7] * (-1, -1, 1)
    assert (
        np.mean([np.linalg.norm(back.TransformPoint(there.TransformPoint(p)) - p) for p in points])
        < 0.05
    )


def test_the_jacobian_is_taken_in_the_world(registered):
    warp = nibabel.load(registered / "warp.nii.gz")
    slopes = np.stack(np.gradient(warp.get_fdata()[:, :, :, 0] * (-1, -1, 1), axis=(0, 1, 2)), -1)
    expected = np.linalg.det(np.eye(3) + slopes @ np.linalg.inv(warp.affine[:3, :3]))
    np.testing.assert_allclose(voxels(registered / "jacobian.nii.gz"), expected, atol=1e-4)


def test_apply_needs_only_result_h5(pair, registered, tmp_path):
    shutil.copy(registered / "result.h5", tmp_path)
    moving = nibabel.load(pair[1])
    series = nibabel.Nifti1Image(
        np.stack([moving.get_fdata(), -moving.get_fdata()], -1), moving.affine
    )
    series.header["pixdim"][4] = 0.8
    run(
        "apply",
        tmp_path,
        saved(series, tmp_path / "series.nii"),
        "-o",
        tmp_path / "out.nii.gz",
        ranks=2,
    )
    warped = voxels(registered / "warped.nii.gz")
    np.testing.assert_allclose(
        voxels(tmp_path / "out.nii.gz"), np.stack([warped, -warped], -1), atol=0.01
    )
    assert nibabel.load(tmp_path / "out.nii.gz").header.get_zooms()[3] == np.float32(0.8)
    assert warped.min() >= 0 and warped.max() <= moving.get_fdata().max()


@pytest.mark.parametrize("dtype, value", [("i4", 614454277), ("i8", 2**60 + 1), ("u1", 255)])
def test_labels_keep_their_values_and_type(pair, registered, dtype, value):
    fixed, moving = (nibabel.load(path).get_fdata() > 40 for path in pair)
    result = claire_py.load(registered)
    for source, target, inverse in ((moving, fixed, False), (fixed, moving, True)):
        found = result.apply(source.astype(dtype) * value, labels=True, inverse=inverse)
        assert found.dtype == dtype and set(np.unique(found).tolist()) == {0, value}
        assert np.mean((found > 0) == target) > 0.96


def test_points_go_from_moving_to_fixed_and_evaluate_scores_them(pair, registered, truth, tmp_path):
    points = inside_points(pair[0])[::50]
    for name, rows in (("fixed", points), ("moving", truth(points))):
        np.savetxt(tmp_path / f"{name}.csv", rows, delimiter=",", header="x,y,z", comments="")
    run("apply", registered, tmp_path / "moving.csv", "-o", tmp_path / "out.csv")
    assert (
        np.linalg.norm(
            np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1) - points, axis=1
        ).mean()
        < 0.5
    )
    labels = [
        saved(
            nibabel.Nifti1Image(np.digitize(i.get_fdata(), (20, 60)).astype("u1"), i.affine),
            tmp_path / f"{n}.nii",
        )
        for n, i in enumerate(map(nibabel.load, pair))
    ]
    tables = tmp_path / "fixed.csv", tmp_path / "moving.csv"
    scores = json.loads(
        run("evaluate", registered, "--labels", *labels, "--landmarks", *tables).stdout
    )
    assert scores["landmarks"]["mean"] < 0.5 < 2 < scores["landmarks"]["mean_before"]
    fixed, moving = map(sitk.ReadImage, labels)
    measures = sitk.LabelOverlapMeasuresImageFilter()
    measures.Execute(
        fixed,
        sitk.Resample(
            moving, fixed, itk_transform(registered / "warp.nii.gz"), sitk.sitkNearestNeighbor
        ),
    )
    assert scores["labels"]["each"]["2"]["dice"] == pytest.approx(
        measures.GetDiceCoefficient(2), abs=1e-3
    )
    assert (
        0 < scores["labels"]["union"]["surface_distance_mean"] < 1 and scores["folded_voxels"] == 0
    )


def test_the_fsl_warp_is_in_scaled_voxels(pair, registered, tmp_path):
    result = claire_py.load(registered)
    result.save(tmp_path, save="fsl,velocity", format="nii")
    fixed, moving = map(nibabel.load, pair)
    # FSL counts x from the other end of a neurologically stored image, as the fixed one is.
    indices = np.moveaxis(np.indices(fixed.shape), 0, -1) * (-1, 1, 1) + (fixed.shape[0] - 1, 0, 0)
    there = (
        indices * fixed.header.get_zooms() + voxels(tmp_path / "fsl_warp.nii")
    ) / moving.header.get_zooms()
    theirs = ndimage.map_coordinates(moving.get_fdata(), np.moveaxis(there, -1, 0), order=1)
    assert np.abs(theirs - result.warped.get_fdata()).mean() < 1e-3
    assert voxels(tmp_path / "velocity.nii").shape == (*fixed.shape, 1, 3)
