"""What `apply` carries: intensities, labels, directions, colours, and files of points."""

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from nibabel import gifti, streamlines
from scipy import ndimage

import claire_py
from claire_py.geometry import homogeneous, move_points
from tests.support import centred, phantom, rigid, run, saved, voxels, world_points

SHAPE = (30, 32, 28)
GRID = centred(SHAPE, (-2, 2, 2))
LPS, LAS = np.diag([-1, -1, 1]), np.diag([-1, 1, 1])
POINTS = np.random.default_rng(0).uniform(-9, 9, (12, 3)).astype("f4")
FACES = np.arange(12, dtype="i4").reshape(4, 3)


def carried(data, matrix, affine=GRID, **options):
    image = nibabel.Nifti1Image(data, affine, dtype=data.dtype)
    return np.asarray(claire_py.apply(matrix, image, **{"like": image} | options).dataobj)


@pytest.mark.parametrize("shape", [SHAPE, (40, 44, 1)])
def test_cubic_is_the_spline_and_sinc_is_finer(shape):
    def waves(points):
        return np.cos(points @ (0.7, -0.5, 0.4)).astype("f4")

    affine, matrix = centred(shape), rigid((0, 0, 0.1), (0.7, -0.5, 0.9 * (shape[2] > 1)))
    points = world_points(shape, affine)
    inner = np.linalg.norm(points, axis=-1) < 14
    found = {
        how: carried(waves(points), matrix, affine, interpolation=how)
        for how in ("linear", "cubic", "sinc")
    }
    errors = [
        np.abs(one - waves(move_points(matrix, points)))[inner].max() for one in found.values()
    ]
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
    indices = np.moveaxis(move_points(np.linalg.inv(affine) @ matrix, points), -1, 0)
    within = ((indices >= 0) & (np.subtract(shape, 1) >= indices.T).T).all(0)
    spline = ndimage.map_coordinates(waves(points), indices, mode="mirror")
    assert np.abs(found["cubic"] - spline)[within].max() < 1e-3


@given(st.sampled_from(["u1", "i2", "u2", "i4", "i8", "u8", "f4"]), st.integers(0, 9))
def test_a_vote_invents_no_label_and_keeps_the_type(kind, seed):
    names = np.array([1, 7, 200 if kind in ("u1", "i2", "u2", "f4") else np.iinfo(kind).max], kind)
    labels = np.random.default_rng(seed).choice(names, (6, 7, 8))
    assert (carried(labels, np.eye(4), np.eye(4), interpolation="vote") == labels).all()
    found = carried(labels, rigid(shift=(0.3, 0.2, 0.4)), np.eye(4), interpolation="vote")
    assert found.dtype == kind and set(found.ravel().tolist()) <= {0, *names.tolist()}


def test_a_vote_gives_smoother_borders_on_any_rank_count(tmp_path):
    def shells(shape, affine):
        return (
            np.digitize(np.linalg.norm(world_points(shape, affine), axis=-1), (9, 15)).astype("u1")
            * 40
        )

    like = nibabel.Nifti1Image(np.zeros((70, 70, 70), "u1"), centred((70, 70, 70), 0.5))
    found = [
        carried(shells(SHAPE, GRID), np.eye(4), like=like, interpolation=how)
        for how in ("nearest", "vote")
    ]
    wrong = [np.sum(one != shells(like.shape, like.affine)) for one in found]
    assert wrong[1] < 0.75 * wrong[0]
    sitk.WriteTransform(sitk.AffineTransform(3), tmp_path / "same.txt")
    source = saved(nibabel.Nifti1Image(shells(SHAPE, GRID), GRID), tmp_path / "labels.nii")
    words = "--like", saved(like, tmp_path / "like.nii"), "--interpolation", "vote", "--labels"
    run("apply", tmp_path / "same.txt", source, "-o", tmp_path / "out.nii", *words, ranks=4)
    assert (voxels(tmp_path / "out.nii") == found[1]).all()


def directed(values, *intent):
    image = nibabel.Nifti1Image(np.tile(np.float32(values), (*SHAPE, 1, 1)), GRID)
    image.header.set_intent(*intent)
    return image


@pytest.mark.parametrize(
    "intent, name, axes",
    [("vector", "", LAS), ("vector", "LPS", LPS), ("displacement vector", "", np.eye(3))],
)
def test_a_vector_follows_the_line_that_it_lies_on(intent, name, axes, tmp_path):
    matrix = rigid((0.5, -0.3, 0.8)) @ homogeneous([[1, 0.3, 0], [0, 1.2, 0], [0, 0, 0.9]])
    image, wanted = (
        directed(axes @ (1, 2, -2), intent, (), name),
        np.linalg.solve(matrix[:3, :3], (1, 2, -2)),
    )
    claire_py.apply(matrix, image, tmp_path / "out.nii", like=image, progress=(heard := []).append)
    assert any("along its voxel axes" in news.text for news in heard) == (axes is LAS)
    found = nibabel.load(tmp_path / "out.nii")
    assert found.shape == image.shape and found.header.get_intent()[::2] == (intent, name)
    assert np.allclose(
        axes @ found.dataobj[15, 16, 14, 0], 3 * wanted / np.linalg.norm(wanted), atol=1e-4
    )


def test_a_tensor_turns_and_keeps_its_eigenvalues():
    tensor, lower = np.array([[3, 0.5, 0.2], [0.5, 1.5, -0.3], [0.2, -0.3, 1]]), np.tril_indices(3)
    image = directed(tensor[lower], "symmetric matrix", (3,))
    matrix = rigid((0.5, -0.3, 0.8), scale=1.2)
    found, turn = claire_py.apply(matrix, image, like=image), LAS @ matrix[:3, :3] @ LAS / 1.2
    assert found.header.get_intent()[:2] == ("symmetric matrix", (3,))
    assert np.allclose(found.dataobj[15, 16, 14, 0], (turn.T @ tensor @ turn)[lower], atol=1e-4)
    shear = homogeneous([[1, 0, 0], [0.5, 1, 0], [0, 0, 1]])
    fibre = directed([3, 0, 1, 0, 0, 1], "symmetric matrix", (3,))
    along = np.array([1, 0.5, 0]) / 1.25**0.5
    found = claire_py.apply(shear, fibre, like=image).dataobj[15, 16, 14, 0]
    assert np.allclose(found, (np.eye(3) + 2 * np.outer(along, along))[lower], atol=1e-4)


@pytest.mark.parametrize("parts", ["RGB", "RGBA"])
def test_colour_stays_colour(parts, registered, tmp_path):
    grey = phantom()
    colours = np.zeros(grey.shape, [(part, "u1") for part in parts])
    for gain, part in enumerate(parts[::-1]):
        colours[part] = 0.6 * gain * grey.get_fdata()
    source = saved(nibabel.Nifti1Image(colours, grey.affine), tmp_path / "in.nii")
    run("apply", registered, source, "-o", tmp_path / "out.nii.gz", ranks=2)
    found = voxels(tmp_path / "out.nii.gz")
    assert (
        found.dtype == colours.dtype
        and (found == claire_py.apply(registered, source).dataobj).all()
    )
    wanted = claire_py.apply(registered, grey).get_fdata()
    assert np.abs(found[parts[-2]] - 0.6 * wanted).max() < 1.6


@pytest.fixture
def wanted(registered):
    return claire_py.load(registered).apply_to_points(POINTS)


@pytest.mark.parametrize("centre", [None, (4, -3, 2)])
def test_surfaces(centre, registered, wanted, tmp_path):
    shift = np.float32(centre or (0, 0, 0))
    volume = {
        "head": [2, 0, 20],
        "valid": "1  # volume info valid",
        "filename": "orig.mgz",
        "volume": [256] * 3,
        "voxelsize": [1] * 3,
        "xras": [-1, 0, 0],
        "yras": [0, 0, -1],
        "zras": [0, 1, 0],
        "cras": shift,
    }
    nibabel.freesurfer.write_geometry(
        tmp_path / "lh.white", POINTS - shift, FACES, volume_info=centre and volume
    )
    meta = dict(
        zip(["VolGeomC_R", "VolGeomC_A", "VolGeomC_S"], map(str, centre or ()), strict=False)
    )
    arrays = (
        gifti.GiftiDataArray(POINTS - shift, "pointset", meta=meta),
        gifti.GiftiDataArray(FACES, "triangle"),
    )
    saved(gifti.GiftiImage(darrays=arrays), tmp_path / "white.surf.gii")
    claire_py.apply(registered, tmp_path / "lh.white", tmp_path / "lh.moved")
    claire_py.apply(registered, tmp_path / "white.surf.gii", tmp_path / "moved.gii")
    for points, faces in (
        nibabel.freesurfer.read_geometry(tmp_path / "lh.moved"),
        nibabel.load(tmp_path / "moved.gii").agg_data(),
    ):
        assert np.allclose(points + shift, wanted, atol=1e-4) and (faces == FACES).all()


@pytest.mark.parametrize("suffix", ["trk", "tck"])
def test_tracts(suffix, pair, registered, wanted, tmp_path):
    lines, trk = [POINTS[:5], POINTS[5:]], suffix == "trk"
    extra = {"fa": [line[:, :1] for line in lines]} if trk else None
    header = {
        "voxel_to_rasmm": GRID,
        "voxel_sizes": (2, 2, 2),
        "dimensions": SHAPE,
        "voxel_order": "LAS",
    }
    tracts = streamlines.Tractogram(lines, data_per_point=extra, affine_to_rasmm=np.eye(4))
    streamlines.save(tracts, tmp_path / f"in.{suffix}", header=header if trk else None)
    claire_py.apply(registered, tmp_path / f"in.{suffix}", tmp_path / f"out.{suffix}")
    found = streamlines.load(tmp_path / f"out.{suffix}")
    assert list(map(len, found.streamlines)) == [5, 7]
    assert np.allclose(found.streamlines.get_data(), wanted, atol=1e-3)
    if trk:
        assert np.allclose(found.affine, nibabel.load(pair[0]).affine, atol=1e-4)
        assert (found.tractogram.data_per_point["fa"].get_data() == POINTS[:, :1]).all()


@pytest.mark.parametrize("gap, end", [(" ", "\n"), ("\t", "\r\n"), (",", "\n"), (", ", "\n")])
def test_a_neuron_keeps_all_but_its_coordinates(gap, end, registered, wanted, tmp_path):
    rows = [gap.join(map(str, (i + 1, 3, *point, 0.25, i or -1))) for i, point in enumerate(POINTS)]
    (tmp_path / "in.swc").write_bytes(end.join(["# a cell, 1 2 3", "", *rows, ""]).encode())
    claire_py.apply(registered, tmp_path / "in.swc", tmp_path / "out.swc")
    title, _, *found, _ = (tmp_path / "out.swc").read_bytes().decode().split(end)
    table = np.array([row.split(gap) for row in found], float)
    assert title == "# a cell, 1 2 3" and np.allclose(table[:, 2:5], wanted, atol=1e-4)
    assert table[3, [0, 1, 5, 6]].tolist() == [4, 3, 0.25, 3]


@pytest.mark.parametrize(
    "name, content, output, words",
    [
        ("a.swc", b"1 1 0 0\n", "b.swc", "line 1"),
        ("a.swc", b"1 1 nan 0 0 1 -1\n", "b.swc", "not numbers"),
        ("a.swc", b"1 1 0 0 0 1 -1\n", "b.nii", ".swc"),
        ("a.trk", b"nothing", "b.trk", "damaged"),
        ("a.gii", gifti.GiftiImage().to_bytes(), "b.gii", "no vertices"),
        ("lh.pial", b"\xff\xff\xfecut", "lh.out", "damaged"),
        ("lh.pial", b"\xff\xff\xfecut", "b.gii", "FreeSurfer"),
    ],
    ids=range(7),
)
def test_bad_files_of_points(name, content, output, words, registered, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(claire_py.InputError, match=words):
        claire_py.apply(registered, tmp_path / name, tmp_path / output)
    assert not (tmp_path / output).exists()
