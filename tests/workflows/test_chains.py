"""`apply` through several maps, against SimpleITK and closed forms."""

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st

import claire_py
from claire_py.geometry import FileGrid, homogeneous, move_points
from claire_py.io.matrices import fsl_text, itk_text
from tests.scenes import SOLID, organ
from tests.support import (
    anatomy,
    bend,
    centred,
    field_of,
    phantom,
    refused,
    rigid,
    run,
    saved,
    voxels,
    world_points,
)

FLIP = np.array([-1, -1, 1])
SHAPE = (40, 42, 38)


def turned_and_bent(points):
    return move_points(rigid((0.3, -0.2, 1.9), (1, 2, -1), 1.05), bend(points, 1.5))


@pytest.fixture(scope="module")
def links(tmp_path_factory):
    folder = tmp_path_factory.mktemp("links")
    (folder / "matrix.txt").write_text(itk_text(rigid(scale=0.95), FileGrid(SHAPE, np.eye(4))))
    saved(
        field_of(turned_and_bent, SHAPE, centred(SHAPE, 2.2, (0.1, 0, 0.2))), folder / "field.nii"
    )
    saved(phantom((41, 43, 39), centred((41, 43, 39), 0.7, (0, 0.3, 0))), folder / "like.nii")
    return folder


def itk_field(path):
    return sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))


def sampled_at(first, source, **options):
    """Return the world point that each output voxel is read from, by carrying the coordinates."""
    image = nibabel.load(source)
    ramps = nibabel.Nifti1Image(world_points(image.shape, image.affine), image.affine)
    return claire_py.apply(first, ramps, **options).get_fdata()


def test_a_chain_equals_the_composite_transform(pair, registered, links):
    then = [links / "matrix.txt", links / "field.nii", f"inverse:{registered}"]
    found = sampled_at(registered, pair[1], then=then, like=links / "like.nii")
    composite = sitk.CompositeTransform(
        [
            itk_field(registered / "warp.nii.gz"),
            sitk.ReadTransform(links / "matrix.txt"),
            itk_field(links / "field.nii"),
            itk_field(registered / "inverse_warp.nii.gz"),
        ]
    )
    like = nibabel.load(links / "like.nii")
    nodes = world_points(like.shape, like.affine)[::4, ::4, ::4].reshape(-1, 3)
    wanted = np.array([composite.TransformPoint(point * FLIP * 1.0) for point in nodes]) * FLIP
    assert np.abs(found[::4, ::4, ::4].reshape(-1, 3) - wanted).max() < 1e-3
    back = claire_py.load(registered).apply_to_points(nodes, then=then, inverse=True)
    assert np.abs(back - wanted).max() < 1e-3


def test_the_command_resamples_once_on_any_rank_count(pair, registered, links, tmp_path):
    words = (
        registered,
        pair[1],
        "--then",
        f"inverse:{links / 'field.nii'}",
        "--then",
        links / "field.nii",
    )
    words += "--interpolation", "sinc"
    run("apply", *words, "--like", pair[0], "-o", tmp_path / "three.nii", ranks=3)
    direct = claire_py.apply(registered, pair[1], interpolation="sinc").get_fdata()
    assert np.abs(voxels(tmp_path / "three.nii") - direct)[4:-4, 4:-4, 4:-4].max() < 0.1


def test_a_field_is_inverted_however_far_it_turns(links):
    like = nibabel.load(links / "like.nii")
    big = saved(phantom(SHAPE), links / "big.nii")
    for first, inverse in ((f"inverse:{links / 'field.nii'}", False), (links / "field.nii", True)):
        found = sampled_at(first, big, like=like, inverse=inverse)
        assert np.abs(turned_and_bent(found) - world_points(like.shape, like.affine)).max() < 0.02


@given(st.lists(st.tuples(*[st.floats(-0.3, 0.3)] * 3), min_size=1, max_size=3), st.booleans())
def test_matrices_multiply_in_order(turns, inverse):
    first, *then = matrices = [rigid(turn, (1, -2, 0.5)) for turn in turns]
    total = np.linalg.multi_dot([np.eye(4), *matrices])
    like = nibabel.Nifti1Image(np.zeros((3, 3, 3)), centred((3, 3, 3), 4.0))
    ramp = nibabel.Nifti1Image(world_points(SHAPE, centred(SHAPE))[..., 0], centred(SHAPE))
    found = claire_py.apply(first, ramp, then=then, like=like, inverse=inverse).get_fdata()
    wanted = move_points(
        np.linalg.inv(total) if inverse else total, world_points((3, 3, 3), like.affine)
    )
    assert np.allclose(found, wanted[..., 0], atol=1e-4)


def test_a_coarse_map_carries_a_fine_image(registered, truth):
    fine = phantom((70, 80, 60), centred((70, 80, 60), 0.8))
    like = phantom((50, 50, 50), centred((50, 50, 50), 0.5))
    found = claire_py.load(registered).apply(fine, like=like)
    assert np.allclose(found.affine, like.affine)
    assert (
        np.abs(found.get_fdata() - anatomy(truth(world_points(like.shape, like.affine)))).mean()
        < 1.5
    )


def test_an_fsl_matrix_takes_its_grids_from_its_neighbours(pair, tmp_path):
    fixed, moving = (FileGrid(image.shape, image.affine) for image in map(nibabel.load, pair))
    (path := tmp_path / "flirt.mat").write_text(fsl_text(rigid(), fixed, moving))
    for inverse, (like, image) in ((False, pair), (True, pair[::-1])):
        found, wanted = (
            claire_py.apply(link, image, like=like, inverse=inverse).get_fdata()
            for link in (path, rigid())
        )
        assert wanted.any() and np.allclose(found, wanted, atol=1e-2)


def test_bad_chains_get_one_line(pair, registered, links, tmp_path):
    far = saved(field_of(bend, SHAPE, homogeneous(shift=500)), tmp_path / "far.nii")
    flat = saved(field_of(bend, (30, 30, 1), centred((30, 30))), tmp_path / "flat.nii")
    (tmp_path / "flat.txt").write_text(itk_text(np.eye(4), FileGrid((9, 9, 1), np.eye(4))))
    (tmp_path / "away.txt").write_text(itk_text(homogeneous(shift=900), FileGrid(SHAPE, np.eye(4))))
    output = tmp_path / "new" / "out.nii"
    for words, options in (
        ("lies outside", {"then": far}),
        ("lies outside", {"then": [tmp_path / "away.txt", registered]}),
        ("lies outside", {"like": far}),
        ("is 2D", {"then": flat}),
        ("is 2D", {"then": tmp_path / "flat.txt", "like": pair[0]}),
        ("--like", {"then": links / "matrix.txt"}),
        ("no ITK displacement field", {"then": pair[0]}),
        ("does not exist", {"then": "inverse:nothing"}),
        ("invent labels", {"labels": True, "interpolation": "cubic"}),
    ):
        with pytest.raises(claire_py.InputError, match=words):
            claire_py.apply(registered, pair[1], output, **options)
    assert "far.nii" in refused("apply", registered, pair[1], "--then", far, "-o", output, ranks=2)
    assert not output.parent.exists()


def test_a_field_is_a_start_that_the_result_keeps(tmp_path, no_rivals):
    def rough(points):
        return move_points(rigid((0.3, -0.2, 1.9), (1, 2, -1), 1.05), bend(points, 0.7))

    nodes = world_points(SOLID, centred(SOLID, 1.0))
    images = [
        nibabel.Nifti1Image(organ(p), centred(SOLID, 1.0)) for p in (turned_and_bent(nodes), nodes)
    ]
    start = saved(field_of(rough, SHAPE, centred(SHAPE)), tmp_path / "start.nii.gz")
    points = np.random.default_rng(0).uniform(-11, 11, (60, 3))
    claire_py.register(*images, initial=start, output=tmp_path / "out")
    result = claire_py.load(tmp_path / "out")
    found = result.apply_to_points(points, inverse=True)
    assert np.linalg.norm(found - turned_and_bent(points), axis=1).mean() < 0.15
    assert np.allclose(result.apply_to_points(found), points, atol=0.05)
    again = claire_py.register(*images, initial=tmp_path / "out/warp.nii.gz").report
    begun = [one["stages"][-1]["levels"][0]["objective"][0] for one in (result.report, again)]
    assert begun[1] < begun[0] / 5
    linear = claire_py.register(*images, initial=start, stages="affine").report
    assert "only the linear part" in linear["warnings"][0] and linear["looks_aligned"]
