import numpy as np
import pytest
import SimpleITK as sitk
from nitransforms.linear import load as load_linear

from claire_py import InputError
from claire_py.geometry import FileGrid, move_points
from claire_py.io.matrices import fsl_text, itk_text, read_matrix
from claire_py.io.points import read_points
from tests.support import centred, phantom, rigid

POINTS = [[1.5, -2, 3], [4, 5.25, -6]]
TABLES = {
    "plain": b"x,y,z\n1.5,-2,3\n4,5.25,-6",
    "marked": "\ufeffX,Y,Z\r\n1.5,-2,3\r\n4,5.25,-6\r\n".encode(),
    "wide": "x\ty\tz\n1.5\t-2\t3\n4\t5.25\t-6\n".encode("utf-16"),
    "german": "Name;x;y;z\nMüller;1,5;-2;3\nb;4;5,25;-6\n".encode("cp1252"),
    "titled": b"Landmarks, left\n\nz (mm), x (mm), y (mm)\n3, 1.5, -2\n,,\n-6, 4, 5.25\n\n",
}


@pytest.mark.parametrize("name", TABLES)
def test_point_tables_as_people_save_them(tmp_path, name):
    (path := tmp_path / "a.csv").write_bytes(TABLES[name])
    table = read_points(path)
    np.testing.assert_array_equal(table.points, POINTS)
    path.write_bytes(table.with_points(table.points / 2))
    np.testing.assert_array_equal(2 * read_points(path).points, POINTS)


def test_other_columns_are_kept_as_text(tmp_path):
    (path := tmp_path / "a.csv").write_text('id,x,y,z,note\n007,1,2,3,"a, b"\n-1,1,2,3,=1+1\n')
    assert (
        read_points(path).with_points(np.zeros((2, 3)))
        == b'id,x,y,z,note\n007,0,0,0,"a, b"\n-1,0,0,0,\'=1+1\n'
    )


@pytest.mark.parametrize(
    "text",
    [
        "1,2,3\n",
        "x,y,z\n",
        "x,y,z\n1,2\n",
        "x,y,z\n1,nan,3\n",
        "x,y,z\n1,5,2,5,3,5\n",
        "x,x,y,z\n1,2,3,4",
    ],
)
def test_unclear_tables_are_refused(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError):
        read_points(tmp_path / "a.csv")


FIXED, MOVING = (
    FileGrid((9, 8, 7), centred((9, 8, 7))),
    FileGrid((6, 7, 8), centred((6, 7, 8), (-1, 2, 3))),
)


@pytest.mark.parametrize(
    "name, kind", [("a.txt", "affine"), ("a.mat", "affine"), ("a.tfm", "euler")]
)
def test_itk_and_ants_transforms_with_a_centre(tmp_path, name, kind):
    transform = sitk.Euler3DTransform((5, 6, 7), 0.1, 0.2, 0.3, (1, 2, 3))
    if kind == "affine":
        transform = sitk.AffineTransform(transform.GetMatrix(), (1, 2, 3), (5, 6, 7))
    sitk.WriteTransform(transform, str(tmp_path / name))
    found = move_points(read_matrix(tmp_path / name, FIXED, MOVING)[0], np.array([-3.0, -4, 9]))
    np.testing.assert_allclose(found * (-1, -1, 1), transform.TransformPoint((3, 4, 9)))


def test_nitransforms_reads_our_matrices(tmp_path):
    images = {
        "reference": phantom(FIXED.shape, FIXED.affine),
        "moving": phantom(MOVING.shape, MOVING.affine),
    }
    for name, text, kind in (
        ("a.mat", fsl_text(rigid(), FIXED, MOVING), "fsl"),
        ("a.txt", itk_text(rigid(), FIXED), "itk"),
    ):
        (tmp_path / name).write_text(text)
        np.testing.assert_allclose(
            load_linear(tmp_path / name, fmt=kind, **images).matrix, rigid(), atol=1e-5
        )
        np.testing.assert_allclose(
            read_matrix(tmp_path / name, FIXED, MOVING)[0], rigid(), atol=1e-13
        )
