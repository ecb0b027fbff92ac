"""Further pairs, labels, landmarks, and deformation along one axis, under known maps."""

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import claire_py
from claire_py.geometry import Grid, homogeneous, move_points
from claire_py.io.reading import open_image
from claire_py.options import Options
from claire_py.pipeline.guides import label_planes
from claire_py.pose.landmarks import LandmarkPairs, fitted
from claire_py.runtime.run import Run
from claire_py.runtime.world import ALONE
from tests.scenes import organ
from tests.support import (
    anatomy,
    apart,
    centred,
    folded_contrast,
    phantom,
    refused,
    rigid,
    run,
    saved,
    stopped_run,
    voxels,
    world_points,
)

SHAPE = (32, 36, 28)
pytestmark = pytest.mark.usefixtures("no_rivals")
POINTS = np.random.default_rng(0).uniform(-9, 9, (60, 3))


def swirl(points):
    """It moves the inside of the phantom, and leaves its outline."""
    fade = np.exp(-((points / (11, 14, 10)) ** 2).sum(-1, keepdims=True))
    return points + 4 * fade * np.array((1, -0.7, 0.5))


def shell():
    """The phantom's rim, with nothing in it."""
    points = world_points(SHAPE, centred(SHAPE))
    rim = (1 + np.tanh(12 * (np.linalg.norm(points / (21, 26, 18), axis=-1) - 0.75))) / 2
    return nibabel.Nifti1Image(np.float32(rim * organ(points)), centred(SHAPE))


def textured(move=None, affine=None, contrast=lambda data: data):
    affine = centred(SHAPE) if affine is None else affine
    points = world_points(SHAPE, affine)
    return nibabel.Nifti1Image(
        np.float32(contrast(organ(move(points) if move else points))), affine
    )


def regions(move=None):
    points = world_points(SHAPE, centred(SHAPE))
    points = move(points) if move else points
    labels = (1 + (points > 1) @ (1, 20, 300)) * (np.linalg.norm(points, axis=-1) < 13)
    return nibabel.Nifti1Image(labels.astype("i2"), centred(SHAPE))


def error(result, move=swirl, points=POINTS):
    return np.linalg.norm(
        result.apply_to_points(points, inverse=True) - move(points), axis=1
    ).mean()


@pytest.mark.parametrize("contrast, most", [(np.sqrt, 0.6), (folded_contrast, 1.0)])
def test_a_further_pair_shows_what_the_first_cannot(contrast, most):
    also = [(textured(swirl, centred(SHAPE, (-1.9, 2.1, 2.0))), textured(contrast=contrast))]
    assert error(claire_py.register(shell(), shell(), also=also, stages="diffeo")) < most
    unheard = claire_py.register(shell(), shell(), also=also, weights="1,0", stages="diffeo")
    assert error(unheard) > 2


def test_weights_settle_a_quarrel():
    images, also = (textured(), textured()), [(textured(swirl), textured())]
    errors = [
        error(claire_py.register(*images, also=also, weights=weights, stages="diffeo"))
        for weights in ((0, 1), (1, 1), (1, 0.05))
    ]
    assert errors[0] < 0.6 < errors[1] < errors[2] and errors[2] > 2


def test_labels_guide():
    maps = regions(swirl), regions()
    result = claire_py.register(shell(), shell(), guide_labels=maps, stages="diffeo")
    scores = claire_py.evaluate(result, labels=maps)
    assert scores["labels"]["dice_mean"] > 0.93 and not result.report["folded_voxels"]


# The regulariser of ssd lets a pull stay local, and that of ngf is too stiff for this swirl.
@pytest.mark.parametrize(
    "metric, own, others", [("auto", 0.5, 0.9), ("ssd", 0.5, 2), ("ngf", 1.2, 1.5)]
)
def test_landmarks_pull(metric, own, others):
    marks = POINTS[:20], swirl(POINTS[:20])
    result = claire_py.register(shell(), shell(), landmarks=marks, stages="diffeo", metric=metric)
    assert error(result, points=POINTS[:20]) < own and error(result, points=POINTS[20:]) < others


def test_landmarks_settle_a_pose_that_the_images_leave_open():
    radius = np.linalg.norm(
        world_points((16, 18, 14), centred((16, 18, 14), 4)) / (21, 26, 18), axis=-1
    )
    ball = nibabel.Nifti1Image(1 - np.tanh(5 * (radius - 1)), centred((16, 18, 14), 4))
    half_turn = rigid((0, 0, np.pi), (0, 0, 0))
    marks = 1.5 * POINTS[:4], move_points(half_turn, 1.5 * POINTS[:4]) + POINTS[4:8] / 20
    result = claire_py.register(ball, ball, landmarks=marks, stages="global,rigid")
    assert apart(result.affine, half_turn) < 0.3
    assert result.report["stages"][0]["start"] == "landmarks"


def test_landmarks_whose_rows_do_not_match_are_reported():
    marks = 1.5 * POINTS[:12], 1.5 * POINTS[:12][::-1]
    found = claire_py.register(textured(), textured(), landmarks=marks, stages="rigid").report
    assert found["landmark_error_mm"] > 5 and "rows match" in found["warnings"][-1]


@given(st.integers(0, 99), st.booleans(), st.booleans())
def test_the_fit_finds_any_similarity(seed, planar, mirror):
    random = np.random.default_rng(seed)
    turn = random.normal(0, 2, 3) * (not planar, not planar, 1)
    sides = np.diag([1.3 * (-1) ** mirror, 1.3, 1 if planar else 1.3])
    move = homogeneous(Rotation.from_rotvec(turn).as_matrix() @ sides, (5, -3, 2))
    grid = Grid((1 if planar else 20, 20, 20), np.eye(4)[[2, 1, 0, 3]])
    points = random.uniform(0, 20, (6, 3)) * (1, 1, not planar)
    found = fitted(
        LandmarkPairs(points, move_points(move, points), 1), grid, grid, Options(mirror=True)
    )
    assert apart(found, move, planar) < 1e-3
    assert (
        np.linalg.det(
            fitted(LandmarkPairs(points, move_points(move, points), 1), grid, grid, Options())
        )
        > 0
    )


def test_guides_survive_a_restart_on_other_ranks(tmp_path):
    images = shell(), shell(), textured(swirl), textured(), regions(swirl), regions()
    files = [saved(image, tmp_path / f"{i}.nii") for i, image in enumerate(images)]
    for name, points in (("f.csv", POINTS[:5]), ("m.csv", swirl(POINTS[:5]))):
        np.savetxt(tmp_path / name, points, delimiter=",", header="x,y,z", comments="")
        files.append(tmp_path / name)
    options = {"also": [files[2:4]], "guide_labels": files[4:6], "landmarks": files[6:]}
    options["stages"] = "diffeo"
    whole = claire_py.register(*files[:2], **options, weights="1,2")
    stopped_run(files[:2], tmp_path / "out", 3, **options, weights="1,2")
    words = "register", *files[:2], "-o", tmp_path / "out", "--stages", "diffeo", "--resume"
    assert "another guide" in refused(*words)
    guides = "--also", *files[2:4], "--guide-labels", *files[4:6], "--landmarks", *files[6:]
    run(*words, *guides, "--weights", "1,2", "--optimizer", "builtin", ranks=2)
    assert np.abs(voxels(tmp_path / "out/warp.nii.gz") - whole.warp.dataobj).mean() < 0.02


@pytest.mark.parametrize(
    "words, options",
    [
        ("4 fixed and 3 moving", {"landmarks": (POINTS[:4], POINTS[:3])}),
        ("lie outside", {"landmarks": (POINTS, POINTS + 200)}),
        ("is 2D", {"also": [(phantom(), phantom((30, 30)))]}),
        ("lies outside", {"also": [(phantom(affine=homogeneous(shift=300)), phantom())]}),
        ("constant", {"also": [(np.ones(SHAPE), phantom())]}),
        ("two things", {"guide_labels": "labels.nii"}),
        ("fractions", {"guide_labels": (phantom(), regions())}),
        ("share no label", {"guide_labels": (np.zeros(SHAPE), regions())}),
        ("diffeo stage", {"guide_labels": (regions(), regions()), "stages": "affine"}),
        ("2 numbers for 1", {"weights": "1,2"}),
        ("from 0 up", {"also": [(phantom(), phantom())], "weights": "1,-1"}),
        ("all 0", {"weights": [0]}),
        ("choose from", {"along": "y"}),
        ("diffeo stage", {"along": "j", "stages": "rigid"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_guides_are_refused_before_any_work(words, options):
    heard = []
    with pytest.raises(claire_py.InputError, match=words):
        claire_py.register(phantom(), phantom(), progress=heard.append, **options)
    assert not heard


@pytest.mark.parametrize("options", [{}, {"optimizer": "builtin", "preconditioner": "two-level"}])
def test_along_undoes_a_distortion_and_moves_nothing_else(options):
    affine = centred((34, 40, 30), (2, -1.8, 2.2), (0.3, -0.2, 0.25))[:, [1, 0, 2, 3]]
    axis, motion = affine[:3, 0], rigid()

    def distorted(points):
        return points + 2.5 * np.exp(-(((points - (4, 8, -3)) / 15) ** 2).sum(-1))[..., None] * axis

    moving = nibabel.Nifti1Image(anatomy(world_points((40, 34, 30), affine)), affine)
    fixed = phantom(move=lambda points: distorted(move_points(motion, points)))
    result = claire_py.register(fixed, moving, along="i", **options)
    assert error(result, lambda points: distorted(move_points(motion, points)), 1.5 * POINTS) < 0.5
    bent = result.apply_to_points(POINTS, inverse=True) - move_points(result.affine, POINTS)
    assert np.abs(np.cross(bent, axis)).max() < 1e-3 < 2 < np.abs(bent).max()
    assert np.allclose(np.linalg.svd(result.affine[:3, :3])[1], 1)


def test_many_labels_are_planned_for_by_their_number():
    labels = np.arange(40 * 40).reshape(40, 40) % 1201
    sources = [open_image(labels, ALONE)] * 2
    assert label_planes((labels, labels), sources, Run(ALONE)) == 11
    assert label_planes((labels, labels % 4), sources, Run(ALONE)) == 2
