import nibabel
import nitransforms.linear
import numpy as np
import pytest
import SimpleITK as sitk

import claire_py
from claire_py import InputError
from claire_py.geometry import FileGrid, homogeneous, move_points
from claire_py.io.matrices import fsl_text, itk_text
from claire_py.io.reading import open_image
from claire_py.io.source import LPS
from claire_py.results.links import open_link
from claire_py.runtime.world import ALONE
from tests.support import centred, phantom, rigid

FIXED = FileGrid((9, 8, 7), centred((9, 8, 7), turn=(0.2, 0.1, -0.15)))
MOVING = FileGrid((6, 7, 8), centred((6, 7, 8), (-1, 2, 3), (0, -0.2, 0.1)))
IMAGES = {
    "reference": phantom(FIXED.shape, FIXED.affine),
    "moving": phantom(MOVING.shape, MOVING.affine),
}
POINTS = np.random.default_rng(0).uniform(-4, 4, (6, 3))
EULER = sitk.Euler3DTransform((5, 6, 7), 0.1, 0.2, 0.3, (1, 2, 3))
AFFINE = sitk.AffineTransform((1.1, 0.1, 0, -0.1, 0.9, 0.05, 0, 0.02, 1), (1, 2, -3), (5, -6, 7))


def placed(path):
    link = open_link(path, ALONE)
    link.place(FIXED, MOVING)
    return link


def assert_moves_as(path, transform):
    n, link = transform.GetDimension(), open_link(path, ALONE)
    found = link.move(POINTS, False)
    expected = [transform.TransformPoint(point[:n]) for point in move_points(LPS, POINTS).tolist()]
    np.testing.assert_allclose(move_points(LPS, found)[:, :n], expected, atol=1e-4)
    np.testing.assert_allclose(link.move(found, True), POINTS, atol=0.01)


@pytest.mark.parametrize("suffix", ["txt", "mat", "h5"])
def test_itk_transforms_with_a_centre(tmp_path, suffix):
    composite = [sitk.CompositeTransform([EULER, AFFINE])] * (suffix != "mat")
    for transform in (
        EULER,
        AFFINE,
        sitk.Similarity2DTransform(1.1, 0.2, (1, 2), (3, 4)),
        *composite,
    ):
        sitk.WriteTransform(transform, str(tmp_path / f"a.{suffix}"))
        assert_moves_as(tmp_path / f"a.{suffix}", transform)


@pytest.mark.parametrize("order", [1, -1])
def test_a_composite_with_a_field_as_ants_writes_it(tmp_path, order):
    z, y, x = np.indices((12, 14, 16))
    field = sitk.GetImageFromArray(np.sin(np.stack([y, z, x], -1) / 4), isVector=True)
    field.SetSpacing((3, 4, 5))
    field.SetOrigin((-22, -26, -28))
    parts = [AFFINE, sitk.DisplacementFieldTransform(field)]
    sitk.WriteTransform(
        composite := sitk.CompositeTransform(parts[::order]), str(tmp_path / "a.h5")
    )
    assert_moves_as(tmp_path / "a.h5", composite)


def test_a_spline_is_refused_with_a_way_out(tmp_path):
    sitk.WriteTransform(sitk.BSplineTransform(3), str(tmp_path / "a.tfm"))
    with pytest.raises(InputError, match="displacement field"):
        placed(tmp_path / "a.tfm")


@pytest.mark.parametrize("name, kind", [("a.lta", "fs"), ("a.aff12.1D", "afni"), ("a.mat", "fsl")])
def test_what_nitransforms_writes_for_oblique_images(tmp_path, name, kind):
    transform = nitransforms.linear.Affine(rigid(scale=1.1), IMAGES["reference"])
    transform.to_filename(tmp_path / name, fmt=kind, moving=IMAGES["moving"])
    np.testing.assert_allclose(placed(tmp_path / name).matrix, rigid(scale=1.1), atol=1e-4)


def test_an_lta_between_voxels(tmp_path):
    between = np.linalg.inv(rigid() @ FIXED.affine) @ MOVING.affine
    lines = ["type = 0 # LINEAR_VOX_TO_VOX", "nxforms = 1", "1 4 4"]
    lines += [" ".join(map(str, row)) for row in between]
    for side, grid in (("src", MOVING), ("dst", FIXED)):
        header = nibabel.MGHImage(np.zeros(grid.shape, "u1"), grid.affine).header
        values = {"volume": grid.shape, "voxelsize": header["delta"], "cras": header["Pxyz_c"]}
        values |= zip(("xras", "yras", "zras"), header["Mdc"], strict=True)
        lines += [f"{side} volume info", "valid = 1  # volume info valid", "filename = a=b.mgz"]
        lines += [f"{key} = {' '.join(map(str, row))}" for key, row in values.items()]
    (tmp_path / "a.lta").write_text("\n".join(lines))
    np.testing.assert_allclose(placed(tmp_path / "a.lta").matrix, rigid(), atol=1e-5)


def elastix(path, kind, transform, **more):
    entries = {
        "Transform": f'"{kind}Transform"',
        "TransformParameters": " ".join(map(str, transform.GetParameters())),
        "CenterOfRotationPoint": " ".join(map(str, transform.GetFixedParameters()[:3])),
        **{key: f'"{value}"' for key, value in more.items()},
    }
    path.write_text("// A comment\n" + "".join(f"({k} {v})\n" for k, v in entries.items()))
    return path


def test_elastix_and_the_files_that_it_starts_from(tmp_path):
    zyx, path = sitk.Euler3DTransform(EULER), tmp_path / "0.txt"
    zyx.SetComputeZYX(True)
    assert_moves_as(elastix(path, "Euler", zyx, ComputeZYX="true"), zyx)
    for kind, transform in (
        ("Translation", sitk.TranslationTransform(3, (1, 2, 3))),
        ("Euler", sitk.Euler2DTransform((3, 4), 0.2, (1, 2))),
        ("Similarity", sitk.Similarity2DTransform(1.1, 0.2, (1, 2), (3, 4))),
        ("Similarity", sitk.Similarity3DTransform(1.1, (0.6, 0, 0.8), 0.3, (1, 2, 3), (4, 5, 6))),
        ("Euler", EULER),
    ):
        assert_moves_as(elastix(path, kind, transform), transform)
    earlier = {"InitialTransformParameterFileName": r"C:\out (2)\0.txt"}
    later = elastix(tmp_path / "1.txt", "Affine", AFFINE, **earlier)
    assert_moves_as(later, sitk.CompositeTransform([AFFINE, EULER]))
    with pytest.raises(InputError, match="itself"):
        placed(elastix(path, "Affine", AFFINE, **earlier))
    with pytest.raises(InputError, match="transformix"):
        placed(elastix(path, "BSpline", AFFINE))


@pytest.mark.parametrize("unit", ["mm", "micron"])
def test_nitransforms_reads_our_matrices(tmp_path, unit):
    for image in (
        images := {k: nibabel.Nifti1Image(v.dataobj, v.affine) for k, v in IMAGES.items()}
    ).values():
        image.header.set_xyzt_units(unit)
    fixed, moving = (open_image(image, ALONE).file_grid for image in images.values())
    scale = homogeneous(np.eye(3) * (1 if unit == "mm" else 1e-3))
    matrix = scale @ rigid() @ np.linalg.inv(scale)
    for name, text, kind, theirs in (
        (
            "a.mat",
            fsl_text(matrix, fixed, moving),
            "fsl",
            rigid(),
        ),  # It ignores units, as FSL does.
        ("a.txt", itk_text(matrix, fixed), "itk", matrix),
    ):
        (tmp_path / name).write_text(text)
        found = nitransforms.linear.load(tmp_path / name, fmt=kind, **images).matrix
        np.testing.assert_allclose(found, theirs, atol=1e-5)
        (link := open_link(tmp_path / name, ALONE)).place(fixed, moving)
        np.testing.assert_allclose(link.matrix, matrix, atol=1e-13)


def test_a_bare_matrix_of_another_tool_is_noticed(pair, tmp_path, no_rivals):
    def started(**options):
        result = claire_py.register(*pair, initial=tmp_path / "a.mat", stages="rigid", **options)
        return " ".join(result.report["warnings"]), result.report["identity"]["initial"]

    np.savetxt(tmp_path / "a.mat", rigid())
    assert "greedy or niftyreg" in started()[0]
    warnings, start = started(initial_format="niftyreg")
    assert "--initial-format" not in warnings
    np.testing.assert_allclose(start, rigid(), atol=1e-8)
    np.testing.assert_allclose(placed(f"itk:{tmp_path}/a.mat").matrix, LPS @ rigid() @ LPS)
    grids = [open_image(path, ALONE).file_grid for path in pair]
    (tmp_path / "a.mat").write_text(fsl_text(rigid(), *grids))
    assert "--initial-format" not in started()[0]
    sitk.WriteTransform(AFFINE, str(tmp_path / "a.mat"))
    with pytest.raises(InputError, match="says what it is"):
        started(initial_format="fsl")
