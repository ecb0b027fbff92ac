"""Our files as other programs take them, and theirs as they mean them."""

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from nibabel import gifti, streamlines

import claire_py
from claire_py.geometry import homogeneous, move_points
from claire_py.io.source import LPS
from tests.support import centred, phantom, python, rigid, saved, voxels

MATRIX = rigid((0.5, -0.3, 0.4))
POINTS = np.random.default_rng(0).uniform(-60, 60, (12, 3)).astype("f4")
# ANTsPy keeps the upper triangle of a tensor, and NIfTI the lower.
BY_ANTS = """
import ants, numpy, os, sys
os.chdir(sys.argv[1])
for kind, name in enumerate(("vectors", "tensors"), 1):
    like, image = ants.image_read("like.nii"), ants.image_read(f"{name}.nii")
    found = ants.apply_transforms(like, image, ["map.txt"], imagetype=kind).numpy()[7, 7, 7]
    numpy.save(name, found[[0, 1, 3, 2, 4, 5]] if kind == 2 else found)
"""


def test_vectors_and_tensors_turn_as_in_ants(tmp_path):
    shape, itk = (15, 15, 15), LPS @ MATRIX @ LPS
    transform = sitk.AffineTransform(itk[:3, :3].ravel().tolist(), itk[:3, 3].tolist())
    sitk.WriteTransform(transform, tmp_path / "map.txt")
    like = saved(phantom(shape, centred(shape, (-2, 2, 2), (0.1, 0.3, 0))), tmp_path / "like.nii")
    kinds = {
        "vectors": ([1, 2, -2], "vector"),
        "tensors": ([3, 0.5, 1.5, 0.2, -0.3, 1], 1005, (3,)),
    }
    for name, (values, *intent) in kinds.items():
        data = np.tile(np.float32(values), (*shape, 1, 1))
        image = nibabel.Nifti1Image(data, centred(shape, 2.0, (0.2, -0.1, 0.3)))
        image.header.set_intent(*intent)
        saved(image, tmp_path / f"{name}.nii")
    python("-c", BY_ANTS, tmp_path)
    for name in kinds:
        ours = claire_py.apply(tmp_path / "map.txt", tmp_path / f"{name}.nii", like=like)
        assert np.allclose(ours.dataobj[7, 7, 7, 0], np.load(tmp_path / f"{name}.npy"), atol=1e-3)


@pytest.mark.parametrize("space", ["unknown", "talairach", "scanner"])
def test_a_gifti_surface_of_an_oblique_scan(space, tmp_path):
    conformed = homogeneous([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])
    volume = nibabel.MGHImage(np.zeros((8, 8, 8), "u1"), rigid(shift=(9, -20, 5)) @ conformed)
    header = volume.header
    columns = np.c_[header["Mdc"].T, header["Pxyz_c"]]
    notes = {
        f"VolGeom{c}_{r}": str(columns[i, j])
        for i, r in enumerate("RAS")
        for j, c in enumerate("XYZC")
    }
    stored = np.eye(4)
    if space == "unknown":
        stored = header.get_vox2ras_tkr() @ np.linalg.inv(volume.affine)
    system = gifti.GiftiCoordSystem(nibabel.nifti1.xform_codes.code[space], 3)
    points = np.float32(move_points(stored, POINTS))
    array = gifti.GiftiDataArray(points, "pointset", meta=notes, coordsys=system)
    surface = saved(gifti.GiftiImage(darrays=[array]), tmp_path / "a.surf.gii")
    claire_py.apply(MATRIX, surface, tmp_path / "b.surf.gii")
    wanted = move_points(stored @ np.linalg.inv(MATRIX), POINTS)
    assert np.allclose(nibabel.load(tmp_path / "b.surf.gii").agg_data(), wanted, atol=1e-3)


def test_a_tck_header_stays_as_it_is(tmp_path):
    lines = ["mrtrix tracks", "command_history: tckgen C:/a.mif (version=3: beta)"]
    lines += ["command_history: tckedit µ", "count: 2", "datatype: Float32BE", "file: . 200", "END"]
    header = "\n".join([*lines, ""]).encode().ljust(200, b"\0")
    gap = np.full((1, 3), np.nan)
    rows = np.r_[POINTS[:5], gap, POINTS[5:], gap, np.full((1, 3), np.inf)].astype(">f4")
    (tmp_path / "a.tck").write_bytes(header + rows.tobytes())
    claire_py.apply(MATRIX, tmp_path / "a.tck", tmp_path / "b.tck")
    assert (tmp_path / "b.tck").read_bytes().startswith(header)
    found = streamlines.load(tmp_path / "b.tck").streamlines
    assert list(map(len, found)) == [5, 7]
    assert np.allclose(found.get_data(), move_points(np.linalg.inv(MATRIX), POINTS), atol=1e-3)
    (tmp_path / "a.tck").write_bytes(header + rows[:-3].tobytes())
    with pytest.raises(claire_py.InputError, match="too soon"):
        claire_py.apply(MATRIX, tmp_path / "a.tck", tmp_path / "c.tck")


def test_itk_finds_the_pixel_size_of_a_tiff(in_chunks, tmp_path):
    image = phantom(affine=centred((32, 36, 28), (0.5, 0.02, 2)))
    claire_py.apply(np.eye(4), image, tmp_path / "whole.tif", like=image)
    with in_chunks():
        claire_py.apply(np.eye(4), image, tmp_path / "blocks.tif", like=image)
    for name in ("whole.tif", "blocks.tif"):
        assert sitk.ReadImage(tmp_path / name).GetSpacing()[:2] == pytest.approx((0.5, 0.02))


def test_itk_never_misplaces_a_sheared_grid(tmp_path):
    tilted = centred((32, 36, 28)) @ homogeneous([[1, 0, 0], [0, 1, 0.27], [0, 0, 1]])
    image, heard = nibabel.Nifti1Image(phantom().dataobj, tilted), []
    for name in ("a.nii", "a.nrrd"):
        claire_py.apply(np.eye(4), image, tmp_path / name, like=image, progress=heard.append)
    assert ["sheared" in news.text and ".nrrd" in news.text for news in heard] == [True]
    assert np.allclose(nibabel.load(tmp_path / "a.nii").affine, tilted, atol=1e-5)
    assert np.allclose(voxels(tmp_path / "a.nii"), image.dataobj, atol=1e-3)
    with pytest.raises(RuntimeError, match="orthonormal"):
        sitk.ReadImage(tmp_path / "a.nii")
    corner = sitk.ReadImage(tmp_path / "a.nrrd").TransformIndexToPhysicalPoint((31, 35, 27))
    assert np.allclose(corner, move_points(LPS @ tilted, np.array([31, 35, 27])), atol=1e-3)
