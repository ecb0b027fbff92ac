"""Scripts that were written for ANTsPy or SimpleITK."""

import inspect
import warnings
from pathlib import Path

import ants
import numpy as np
import pytest
import SimpleITK as sitk

import claire_py
from claire_py.ants import apply_transforms, registration
from tests.scenes import section
from tests.support import phantom, python, rigid, saved

pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests")


@pytest.fixture(scope="module")
def images(pair):
    return [ants.image_read(str(path)) for path in pair]


@pytest.fixture(scope="module")
def planes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planes")
    return [ants.image_read(str(saved(section(n), folder / f"{n}.nii"))) for n in (2, 0)]


@pytest.fixture(scope="module")
def found(images, tmp_path_factory):
    return registration(*images, outprefix=f"{tmp_path_factory.mktemp('syn')}/new/run_")


def assert_alike(ours, theirs, most=0.05):
    assert type(ours) is type(theirs) and ours.pixeltype == theirs.pixeltype
    assert ants.image_physical_space_consistency(ours, theirs) and ours.shape == theirs.shape
    assert np.abs(ours.numpy() - 1.0 * theirs.numpy()).mean() < most < theirs.numpy().std() / 20


def test_the_arguments_are_antspys():
    def arguments(function):
        return [(one.name, one.default) for one in inspect.signature(function).parameters.values()]

    assert arguments(registration) == arguments(ants.registration)
    assert arguments(apply_transforms) == arguments(ants.apply_transforms)


def test_antspy_gets_our_images_from_our_transforms(images, found):
    fixed, moving = images
    assert set(found) == {"warpedmovout", "warpedfixout", "fwdtransforms", "invtransforms"}
    names = [Path(file).name for file in found["fwdtransforms"] + found["invtransforms"]]
    assert names == [
        f"run_{name}"
        for name in ("1Warp.nii.gz", *["0GenericAffine.mat"] * 2, "1InverseWarp.nii.gz")
    ]
    assert len(list(Path(found["fwdtransforms"][0]).parent.iterdir())) == 3
    assert_alike(
        found["warpedmovout"], ants.apply_transforms(fixed, moving, found["fwdtransforms"])
    )
    assert_alike(
        found["warpedfixout"], ants.apply_transforms(moving, fixed, found["invtransforms"])
    )
    assert np.corrcoef(found["warpedmovout"].numpy().ravel(), fixed.numpy().ravel())[0, 1] > 0.99


@pytest.mark.parametrize("interpolator", ["linear", "nearestNeighbor", "genericLabel", "bSpline"])
def test_we_apply_transforms_as_antspy_does(images, found, interpolator):
    fixed, moving = images
    image = (moving / 25).clone("unsigned char") * 10 if "Label" in interpolator else moving
    for arguments, more in (
        ((fixed, image, found["fwdtransforms"]), {"defaultvalue": 7}),
        ((image, fixed.clone("unsigned int"), found["invtransforms"]), {}),
        ((moving, image, found["invtransforms"][:1]), {"whichtoinvert": [True]}),
        ((fixed, image, []), {}),
    ):
        theirs = ants.apply_transforms(*arguments, interpolator, **more)
        assert_alike(apply_transforms(*arguments, interpolator, **more), theirs, 0.15)


def test_series_channels_and_one_composed_field(images, found, tmp_path):
    (fixed, moving), forth = images, found["fwdtransforms"]
    direction = np.eye(4)
    direction[:3, :3] = moving.direction
    placing = (*moving.origin, 0), (*moving.spacing, 2.5), direction
    series = ants.from_numpy(np.stack([moving.numpy(), 2 * moving.numpy()], -1), *placing)
    assert_alike(
        *(f(fixed, series, forth, imagetype=3) for f in (apply_transforms, ants.apply_transforms))
    )
    three = apply_transforms(
        fixed, ants.merge_channels([moving, 2 * moving, 0 * moving]), forth, imagetype=4
    )
    assert np.allclose(three.numpy()[..., 1], 2 * found["warpedmovout"].numpy(), atol=0.1)
    name = apply_transforms(fixed, moving, forth, compose=f"{tmp_path}/")
    assert name == f"{tmp_path}/comptx.nii.gz"
    assert_alike(ants.apply_transforms(fixed, moving, name), found["warpedmovout"])


@pytest.mark.parametrize(
    ("kind", "more", "count"),
    [
        ("Rigid", {"aff_metric": "meansquares", "random_seed": 1}, 1),
        ("antsRegistrationSyNQuick[a]", {}, 1),
        ("SyNCC", {"write_composite_transform": True}, None),
        ("SyNOnly", {"restrict_transformation": (0, 1)}, 2),
    ],
)
def test_the_usual_types_in_2d_with_a_mask(planes, kind, more, count):
    fixed, moving = planes
    found = registration(fixed, moving, kind, mask=fixed > 1, **more)
    assert isinstance(found["fwdtransforms"], str) or len(found["fwdtransforms"]) == count
    assert_alike(
        found["warpedmovout"], ants.apply_transforms(fixed, moving, found["fwdtransforms"])
    )
    if kind == "Rigid":
        matrix = ants.read_transform(found["fwdtransforms"][0]).parameters[:4].reshape(2, 2)
        assert np.allclose(matrix @ matrix.T, np.eye(2), atol=1e-5)
    if kind == "SyNOnly":
        across, along = np.abs(ants.image_read(found["fwdtransforms"][0]).numpy()).max((0, 1))
        assert across < 1e-3 and along > 1


def test_a_start_is_kept_in_the_transforms(images, found):
    for start in (found["fwdtransforms"], ants.read_transform(found["invtransforms"][0])):
        again = registration(*images, "SyNOnly", initial_transform=start)
        assert_alike(
            ants.apply_transforms(*images, again["fwdtransforms"]), found["warpedmovout"], 0.5
        )


def test_what_cannot_be_honoured_is_refused_or_warned_of(planes, found):
    with pytest.warns(UserWarning, match="ignores flow_sigma, reg_iterations, colour$"):
        registration(*planes, "Rigid", flow_sigma=1, reg_iterations=(9, 9), colour="red")
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        registration(
            planes[0],
            ants.from_numpy(np.float32(section(0, seed=5).get_fdata())),
            "Rigid",
            "identity",
        )
    assert any("looks" in str(one.message) for one in heard)
    matrix = found["invtransforms"][0]
    for word, call in {
        "Translation": lambda: registration(*planes, "Translation"),
        "restrict_": lambda: registration(*planes, restrict_transformation=(1, 0)),
        "multivariate": lambda: registration(
            *planes, "Rigid", multivariate_extras=[("CC", *planes, 1, 4)]
        ),
        "is an input": lambda: registration(*planes, "SyN", matrix, matrix[:-18]),
        "interpolator": lambda: apply_transforms(*planes, [], "gaussian"),
        "imagetype": lambda: apply_transforms(*planes, [], imagetype=2),
        "length": lambda: apply_transforms(*planes, [matrix], whichtoinvert=[True, False]),
    }.items():
        with pytest.raises(ValueError, match=word):
            call()


def test_simpleitk_gets_its_own_images_back(pair, registered, tmp_path):
    fixed, moving = map(sitk.ReadImage, pair)
    result = claire_py.register(fixed, moving, stages="affine", fixed_mask=fixed > 5)
    for ours, like, image, field in (
        (result.warped, fixed, moving, result.warp),
        (result.inverse_warped, moving, fixed, result.inverse_warp),
    ):
        transform = sitk.DisplacementFieldTransform(sitk.Cast(field, sitk.sitkVectorFloat64))
        difference = ours - sitk.Resample(image, like, transform)
        assert np.abs(sitk.GetArrayFromImage(difference)).mean() < 0.01
    labels = [sitk.Cast(image / 30, sitk.sitkInt16) for image in (fixed, moving)]
    carried = claire_py.apply(registered, labels[1], labels=True)
    assert carried.GetPixelID() == sitk.sitkInt16 and carried.IsCongruentImageGeometry(
        fixed, 1e-5, 1e-5
    )
    scores = [claire_py.evaluate(one, labels=labels)["labels"] for one in (result, result.warp)]
    assert scores[0]["dice_mean"] == pytest.approx(scores[1]["dice_mean"], abs=1e-3)
    colours = sitk.Compose([sitk.Cast(moving, sitk.sitkUInt8)] * 3)
    assert result.apply(colours).GetPixelID() == sitk.sitkVectorUInt8
    frames = [
        sitk.ReadImage(saved(phantom(move=move), tmp_path / "a.nii")) for move in (None, rigid())
    ]
    assert np.allclose(
        claire_py.motion(sitk.JoinSeries(frames), tmp_path / "out")[1],
        np.linalg.inv(rigid()),
        atol=0.1,
    )


def test_neither_package_is_imported():
    code = "import sys, claire_py; claire_py.ants; print({'ants', 'SimpleITK'} & {*sys.modules})"
    assert python("-c", code).stdout == "set()\n"
