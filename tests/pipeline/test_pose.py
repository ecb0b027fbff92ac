"""The pose survives what real files come with. Each test is one kind of input."""

import nibabel
import numpy as np
import pytest
from scipy import ndimage

import claire_py
from claire_py.geometry import homogeneous, move_points
from claire_py.images.intensities import window_of
from tests.scenes import PLANE, SOLID, cropped, error, organ, picture, shown, through_a_lens, tissue
from tests.support import SHARED, apart, needs_shared, rigid

MOVE = rigid()
RANDOM = np.random.default_rng(0).random(SOLID)
PARTS = {
    "slab": lambda image: cropped(image, (0, 0, 26), (48, 56, 34)),
    "three slices": lambda image: cropped(image, (0, 0, 24), (48, 56, 27)),
    "block": lambda image: cropped(image, (8, 24, 16), (28, 44, 36)),
    "hemisphere": lambda image: blanked(image, lambda x: x[0] < 24),
    "aperture": lambda image: blanked(image, lambda x: np.hypot(x[0] - 26, x[1] - 32) < 13),
}


def blanked(image, kept):
    return nibabel.Nifti1Image(image.get_fdata() * kept(np.indices(image.shape)), image.affine)


def stretch(matrix):
    values = np.linalg.svd(matrix[:3, :3])[1]
    return np.abs(np.log(values)).max()


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("role", ["fixed", "moving"])
def test_a_part_aligns_on_what_is_shared_and_is_not_squeezed(part, role):
    whole, piece = picture(), PARTS[part](picture(move=MOVE))
    images, move, points = (piece, whole), MOVE, shown(piece)
    if role == "moving":
        images, move, points = (whole, piece), np.linalg.inv(MOVE), move_points(MOVE, points)
    result = claire_py.register(*images)
    assert error(result, move, points) < 0.6 and stretch(result.affine) < 0.03
    assert result.report["looks_aligned"]


def test_zeros_around_a_scan_are_no_anatomy():
    def framed(data, points):
        return data * (np.abs(points) < (19, 23, 17)).all(-1)

    move = rigid(shift=(7, -5, 3))
    images = [picture(move=m, scene=tissue, change=framed) for m in (move, None)]
    points = shown(images[0])
    both = (np.abs(move_points(move, points)) < (18, 22, 16)).all(1)
    assert error(claire_py.register(*images), move, points[both]) < 0.4


def test_a_block_is_found_far_from_its_place():
    block, away = PARTS["block"](picture(move=MOVE)), homogeneous(shift=(30, -45, 40))
    block = nibabel.Nifti1Image(block.dataobj, away @ block.affine)
    result = claire_py.register(block, picture(), stages="global,rigid")
    assert error(result, MOVE @ np.linalg.inv(away), shown(block)) < 0.3


@pytest.mark.parametrize("angle", [0.05, 2.2])
def test_views_through_one_lens_align_on_the_tissue_at_any_angle(angle):
    move = rigid((0, 0, angle), (26, -17, 0))
    fixed = picture(PLANE, move, tissue, change=through_a_lens)
    moving = picture(PLANE, None, tissue, change=lambda data, x: through_a_lens(120 - data, x))
    result, points = claire_py.register(fixed, moving), shown(fixed)
    both = np.linalg.norm(move_points(move, points), axis=1) < 80
    assert error(result, move, points[both]) < 0.5 and result.report["looks_aligned"]


def test_a_right_header_is_kept_under_a_small_mask():
    mask = np.linalg.norm(np.moveaxis(np.indices(SOLID), 0, -1) - (20, 30, 22), axis=-1) < 4.5
    other = picture(move=np.eye(4), change=lambda data, _: np.abs(data - 55) + 20 * RANDOM)
    result = claire_py.register(picture(), other, stages="global,rigid", fixed_mask=mask)
    assert error(result, np.eye(4), move_points(other.affine, np.argwhere(mask))) < 1
    assert result.report["evidence"]["outcome"] != "failed"


def test_a_right_header_is_kept_where_a_turn_fits_as_well():
    def twofold(points, seed):
        return organ(points) + organ(points * (-1, -1, 1))

    images = (picture(move=m, scene=twofold) for m in (MOVE, None))
    assert apart(claire_py.register(*images, stages="global,rigid").affine, MOVE) < 0.2


@pytest.mark.parametrize(
    "change",
    [
        lambda data, _: np.where(RANDOM < 0.01, 1e6, data),
        lambda data, _: np.where(RANDOM < 0.005, -1e5, data),
        lambda data, _: np.where(RANDOM < 0.005, 100 * 1000 ** (200 * RANDOM % 1), data),
        lambda data, x: np.where(np.linalg.norm(x - 5, axis=-1) < 5, 3e4, data),
        lambda data, x: data + 8000 * np.exp(-((x - 5) ** 2).sum(-1) / 6),
        lambda data, x: data * 200 ** (x[..., 1] / 50),
    ],
    ids=["hot specks", "dark specks", "any heat", "hot lump", "glow", "fall-off"],
)
def test_odd_intensities_keep_the_pose(change):
    move = rigid(shift=(5, -4, 3))
    result = claire_py.register(picture(move=move), picture(change=change), stages="global,rigid")
    assert apart(result.affine, move) < 1 and result.report["looks_aligned"]


def spots(points, seed):
    places, image = np.random.default_rng(3).uniform(-45, 45, (500, 3)), 0
    for place in places[(np.abs(places) < np.abs(points).max((0, 1, 2))).all(1)]:
        image = image + np.exp(-((points - place) ** 2).sum(-1) / 3)
    return np.random.default_rng(seed).poisson(100 + 800 * image).astype(float)


def test_sparse_spots_align_and_are_not_taken_for_faults():
    move = rigid((0, 0, 0.05), (8, -6, 3))
    fixed, moving = picture(move=move, scene=spots), picture(scene=spots, seed=1)
    assert apart(claire_py.register(fixed, moving, stages="global,rigid").affine, move) < 0.3
    assert window_of(moving.get_fdata()).ceiling == np.inf


def test_plain_shapes_align_by_their_outlines():
    def shape(points, seed):
        bar = (np.abs(points - (0, 25, 0)) < (50, 14, 1)).all(-1)
        stem = (np.abs(points - (-30, -5, 0)) < (15, 45, 1)).all(-1)
        return ndimage.gaussian_filter(100.0 * (bar | stem), 1)

    move = rigid((0, 0, 1.9), (6, -4, 0))
    images = (picture(PLANE, m, shape) for m in (move, None))
    assert apart(claire_py.register(*images, stages="global,rigid").affine, move, True) < 0.5


@pytest.mark.parametrize("shape", [(3, 3, 3), (4, 5, 1), (2, 2, 2)])
def test_a_tiny_image_gets_the_identity_with_itself(shape):
    image = picture(shape, scene=tissue)
    result = claire_py.register(image, image)
    assert np.abs(result.warp.get_fdata()).max() < 0.01
    assert result.report["evidence"]["outcome"] == "uncertain"


def test_colour_arrays_are_pictures_and_others_are_slices():
    move = rigid((0, 0, 0.1), (5, -3, 0))
    grey = [picture(PLANE, m, tissue).get_fdata() for m in (move, None)]
    fixed, moving = ((image * (2.2, 1.5, 0.6)).astype(np.uint8) for image in grey)
    result = claire_py.register(fixed, moving, stages="global,rigid")
    assert result.warped.shape == fixed.shape and result.warp.shape == (200, 180, 2)
    assert np.abs(result.warped - fixed)[30:-30, 30:-30].mean() < 4
    assert "colour picture" in result.report["warnings"][0]
    beside_grey = claire_py.register(grey[0][..., 0], moving / 255, stages="rigid")
    assert np.abs(beside_grey.affine - result.affine).max() < 0.2
    slices = claire_py.register(fixed / 255, moving / 255, stages="rigid")
    assert slices.warp.shape == (200, 180, 3, 3) and "slices" in slices.report["warnings"][0]


@needs_shared
@pytest.mark.parametrize(
    "fixed, moving, marks, most",
    [
        ("retina/r38_fixed.png", "retina/r38_moving.png", "retina/r38.csv", 5.2),
        ("easifish/fix.nii.gz", "easifish/mov.nii.gz", "easifish/matches.csv", 5),
    ],
)
def test_real_pairs_with_no_options(fixed, moving, marks, most):
    result = claire_py.register(SHARED / fixed, SHARED / moving)
    table = np.loadtxt(SHARED / marks, delimiter=",", skiprows=1)
    errors = np.linalg.norm(
        result.apply_to_points(table[:, :3], inverse=True) - table[:, 3:], axis=1
    )
    assert errors.mean() < most and result.report["looks_aligned"]


def test_the_layers_of_a_round_body_do_not_settle_the_pose():
    def onion(points, seed):
        radius = np.linalg.norm(points, axis=-1)
        return (60 + 30 * np.cos(radius / 1.3) + 0.25 * tissue(points)) * (radius < 21)

    move = rigid((1.1, -1.5, 0.7), (1, 2, -1))
    images = (picture(move=m, scene=onion) for m in (move, None))
    assert apart(claire_py.register(*images, stages="global,rigid").affine, move) < 0.5


def test_volumes_that_barely_overlap_are_joined_whatever_their_headers():
    whole = picture((100, 44, 40), scene=tissue)
    left, right = cropped(whole, (0, 0, 0), (55, 44, 40)), cropped(whole, (46, 0, 0), (100, 44, 40))
    away = homogeneous(shift=(-40, 6, -5))
    right = nibabel.Nifti1Image(right.dataobj, away @ right.affine)
    found = claire_py.register(left, right, stages="global,rigid").affine
    assert apart(found, away) < 0.5
