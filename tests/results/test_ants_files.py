"""ANTs' files and `compose`, as ANTsPy, SimpleITK and nitransforms apply them."""

import ants
import nibabel
import nitransforms
import numpy as np
import pandas
import pytest
import SimpleITK as sitk

import claire_py
from claire_py.geometry import move_points
from claire_py.results.finished import Registration
from tests.scenes import section
from tests.support import phantom, refused, rigid, run, saved, voxels, world_points

LPS = np.array((-1, -1, 1))
ALL = "ants,composite,log_jacobian,inverse_warped,warp,inverse_warp,jacobian"


@pytest.fixture(scope="module", params=[3, 2])
def study(request, pair, registered, tmp_path_factory):
    """A result with all these files; its images; and the size of a voxel."""
    folder = tmp_path_factory.mktemp("ants")
    if request.param == 3:
        claire_py.load(registered).save(folder, save=ALL)
        return folder, pair, 2.0
    images = [saved(section(size, scale=1 + size / 50), folder / f"{size}.nii") for size in (2, 0)]
    claire_py.register(*images, output=folder / "out", save=ALL)
    return folder / "out", images, 1.0


def ends(warp, image):
    """Return the nodes within the anatomy, and where a warp of ours takes them."""
    field, image = nibabel.load(warp), nibabel.load(image)
    inside = (image.get_fdata() > 25).reshape(field.shape[:3])
    nodes, steps = (
        world_points(field.shape[:3], field.affine)[inside],
        field.get_fdata()[inside][:, 0],
    )
    return nodes, nodes + np.pad(steps, ((0, 0), (0, 3 - steps.shape[1]))) * LPS


def by_simpleitk(files, backwards, points, n):
    def read(path):
        if path.endswith(".gz"):
            return sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))
        transform = sitk.ReadTransform(path)
        return transform.GetInverse() if backwards and path.endswith(".mat") else transform

    whole = sitk.CompositeTransform([read(path) for path in files[::-1]])
    return np.array([whole.TransformPoint(point) for point in (points * LPS)[:, :n]]) * LPS[:n]


def by_antspy(files, backwards, points, n):
    table = pandas.DataFrame((points * LPS)[:, :n], columns=[*"xyz"[:n]])
    return ants.apply_transforms_to_points(n, table, files).to_numpy() * LPS[:n]


def by_nitransforms(files, backwards, points, n):
    for path in files:
        if path.endswith(".h5"):
            transform = nitransforms.manip.load(path, fmt="itk")
        elif path.endswith(".mat"):
            transform = nitransforms.linear.load(path, fmt="itk")
            transform = ~transform if backwards else transform
        else:
            transform = nitransforms.DenseFieldTransform.from_filename(path, fmt="itk")
        points = transform.map(points)
    return points


@pytest.mark.parametrize("tool", [by_simpleitk, by_antspy, by_nitransforms])
@pytest.mark.parametrize(
    ("names", "backwards"),
    [
        (["1Warp.nii.gz", "0GenericAffine.mat"], False),
        (["0GenericAffine.mat", "1InverseWarp.nii.gz"], True),
        (["Composite.h5"], False),
        (["InverseComposite.h5"], True),
    ],
)
def test_other_programs_move_points_as_we_do(study, tool, names, backwards):
    folder, images, voxel = study
    n = nibabel.load(images[0]).ndim
    if n == 2 and tool is by_nitransforms:
        pytest.skip("nitransforms has no 2D transforms")
    nodes, ours = ends(folder / f"{'inverse_' * backwards}warp.nii.gz", images[backwards])
    theirs = tool([str(folder / name) for name in names], backwards, nodes[::5], n)
    apart = np.linalg.norm(theirs - ours[::5, :n], axis=1) / voxel
    assert np.linalg.norm(ours - nodes, axis=1).mean() > voxel
    assert apart.mean() < 0.02 and np.percentile(apart, 99) < 0.05


def test_log_jacobian_leaves_the_matrix_out(study):
    folder = study[0]
    field = sitk.ReadImage(folder / "1Warp.nii.gz", sitk.sitkVectorFloat64)
    n, steps = field.GetDimension(), sitk.GetArrayFromImage(field).T
    to_world = np.reshape(field.GetDirection(), (n, n)) * field.GetSpacing()
    slopes = np.stack([np.stack(np.gradient(one), -1) for one in steps], -2) @ np.linalg.inv(
        to_world
    )
    found, inner = voxels(folder / "log_jacobian.nii.gz"), (slice(1, -1),) * n
    assert np.allclose(found[inner], np.log(np.linalg.det(np.eye(n) + slopes))[inner], atol=1e-3)
    assert found.std() > 0.005
    assert np.allclose(claire_py.load(folder).log_jacobian.get_fdata(), found, atol=1e-4)


def test_all_are_the_same_in_chunks_and_on_ranks(pair, tmp_path, in_chunks, monkeypatch):
    options = {"stages": "affine,diffeo", "preset": "fast", "optimizer": "builtin", "save": ALL}
    result = claire_py.register(
        *pair, output=(whole := tmp_path / "whole"), dtype="int16", **options
    )
    expected = result.apply(pair[0], inverse=True).get_fdata()
    assert np.allclose(voxels(whole / "inverse_warped.nii.gz"), expected, atol=0.01)
    assert np.allclose(result.inverse_warped.get_fdata(), expected, atol=0.01)
    assert np.array_equal(result.inverse_warp.dataobj, voxels(whole / "inverse_warp.nii.gz"))
    assert result.warped.get_data_dtype() == np.int16 and result.verdict == "aligned"
    words = [word for name, value in options.items() for word in (f"--{name}", value)]
    run("register", *pair, "-o", tmp_path / "ranks", *words, ranks=2)
    with in_chunks():
        monkeypatch.setattr(Registration, "in_chunks", True)
        claire_py.load(whole).save(tmp_path / "chunks", save=ALL)
    points = np.random.default_rng(0).uniform(-20, 20, (40, 3))
    for folder in (tmp_path / "ranks", tmp_path / "chunks"):
        for name in ("1Warp", "1InverseWarp", "log_jacobian", "inverse_warped"):
            found, wanted = (voxels(one / f"{name}.nii.gz") for one in (folder, whole))
            assert np.abs(found - wanted).mean() < 1e-3 * np.ptp(wanted)
        for name in ("Composite.h5", "InverseComposite.h5"):
            found, wanted = (
                by_simpleitk([str(one / name)], False, points, 3) for one in (folder, whole)
            )
            assert np.allclose(found, wanted, atol=0.02)


@pytest.mark.parametrize("suffix", ["nii.gz", "h5", "nrrd"])
def test_compose_writes_a_chain_as_one_transform(suffix, pair, registered, tmp_path, in_chunks):
    like, turn = saved(phantom((20, 22, 18)), tmp_path / "like.nii"), rigid((0, 0.1, 0), (1, 2, 0))
    np.savetxt(matrix := tmp_path / "turn.txt", turn)
    words = "compose", registered, "--then", f"greedy:{matrix}", "--like", like
    run(*words, "-o", whole := tmp_path / f"whole.{suffix}", ranks=1 + (suffix == "h5"))
    with in_chunks():
        claire_py.compose(registered, chunks := tmp_path / f"chunks.{suffix}", then=turn, like=like)
    nodes = world_points((20, 22, 18), nibabel.load(like).affine).reshape(-1, 3)[::11]
    truth = claire_py.load(registered).apply_to_points(move_points(turn, nodes), inverse=True)
    for file in (whole, chunks):
        transform = (
            sitk.ReadTransform(file)
            if suffix == "h5"
            else sitk.DisplacementFieldTransform(sitk.ReadImage(file, sitk.sitkVectorFloat64))
        )
        found = np.array([transform.TransformPoint(point) for point in nodes * LPS]) * LPS
        assert np.linalg.norm(found - truth, axis=1).mean() < 0.05
    if suffix == "nii.gz":
        assert np.allclose(
            claire_py.compose(registered, then=turn, like=like).dataobj, voxels(whole)
        )
        assert "--overwrite" in refused(*words, "-o", whole)
        for cause, name, more in (("is an input", like, {}), ("a field", tmp_path / "a.png", {})):
            with pytest.raises(claire_py.InputError, match=cause):
                claire_py.compose(registered, name, like=like, overwrite=True, **more)
