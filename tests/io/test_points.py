import json

import numpy as np
import pytest

import claire_py
from claire_py import InputError
from claire_py.geometry import FileGrid, homogeneous, move_points
from claire_py.io.landmarks import read_pairs
from claire_py.io.points import read_points
from claire_py.maps.mapping import Mapping
from claire_py.results.finished import Registration
from claire_py.runtime.world import ALONE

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
    np.testing.assert_array_equal(table.points[~table.blank], POINTS)
    path.write_bytes(table.with_points(table.points / 2))
    np.testing.assert_array_equal(2 * read_points(path).points[~table.blank], POINTS)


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
        "x,y,z\n1,2,3\n1,two,3\n",
        "point\n2\n1 2 3\n",
        "x,y,z\n1,5,2,5,3,5\n",
        "x,x,y,z\n1,2,3,4",
    ],
)
def test_unclear_tables_are_refused(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError):
        read_points(tmp_path / "a.csv")


GRID = FileGrid((30, 30, 30), homogeneous(np.diag([-2, 2, 4]), (21, -10, -5)))
SLICER = (
    "# Markups fiducial file version = 5.6\n# CoordinateSystem = LPS\n# columns = id,x,y,z,label\n"
)
MARKUPS = {"coordinateSystem": "LPS", "coordinateUnits": "um"}
# Each form, for the RAS point (x, y, z), which is the voxel (i, j, k); and what it has to be told.
FORMS = {
    "ants.csv": ("x,y,z,t,label\n{l},{p},{z},0,7\n", None),
    "timed.csv": ("x,y,z,t\n{x},{y},{z},2\n", None),
    "slicer.fcsv": (SLICER + "1,{l},{p},{z},F-1,2,0\n", None),
    "slicer.csv": ("label,l,p,s,defined\r\nF-1,{l},{p},{z},1\r\n", None),
    "elastix.txt": ("point\n1\n{l} {p} {z}\n", None),
    "indices.txt": ("index\n1\n{i} {j} {k}\n", None),
    "imagej.csv": (" ,Area,X,Y,Slice\n1,0,{i},{j},{k1}\n", None),
    "napari.csv": ("index,axis-0,axis-1,axis-2\n0.0,{k},{j},{i}\n", None),
    "dirlab.txt": ("{i1}\t{j1}\t{k1}\t\n", "voxels"),
    "bare.txt": ("{l} {p} {z}\n", "lps"),
    "numpy.txt": ("# x y z\n{x} {y} {z}\n", None),
    "voxels.csv": ("x;y;z\n{i};{j};{k}\n", "voxels"),
    "microns.csv": ("x (µm),y (µm),z (µm)\n{x}000,{y}000,{z}000\n", None),
    "units.csv": ("name,x,y,z\n,px,px,px\na,{i},{j},{k}\nb,,,\nc,1,NaN,3\n", None),
    "neuron.swc": ("# 視床 …\n1 1 {i} {j} {k} 0.5 -1\n", "voxels"),
    "japanese.csv": ("x,y,z,note\n{x},{y},{z},表、前交連\n", None),
}


def filled(name, point):
    (x, y, z), (i, j, k) = point, move_points(np.linalg.inv(GRID.affine), np.array(point))
    values = dict(x=x, y=y, z=z, l=-x, p=-y, i=i, j=j, k=k, i1=i + 1, j1=j + 1, k1=k + 1)  # noqa: C408
    text = FORMS[name][0].format(**{key: f"{value:g}" for key, value in values.items()})
    return text.encode("cp932" if name in ("japanese.csv", "neuron.swc") else "utf-8")


@pytest.fixture(scope="module")
def shifted(tmp_path_factory):
    """A result that carries each point 2, 4 and 8 mm on."""
    mapping = Mapping(ALONE, GRID.grid, homogeneous(shift=(-2, -4, -8)))
    return claire_py.Result(Registration(mapping, GRID, GRID, {}, None))


@pytest.mark.parametrize("name", FORMS)
def test_points_go_out_as_they_came_in(tmp_path, shifted, name):
    (tmp_path / name).write_bytes(filled(name, (11, 6, 15)))
    out, news = tmp_path / "out" / name, []
    claire_py.apply(shifted, tmp_path / name, out, points_in=FORMS[name][1], progress=news.append)
    assert out.read_bytes() == filled(name, (13, 10, 23))
    doubtful = {"ants.csv": 1, "imagej.csv": 1, "dirlab.txt": 1, "units.csv": 2}
    assert len(news) == doubtful.get(name, 0)


def test_slicer_markups(tmp_path, shifted):
    points = [{"label": "a", "position": [-11e3, -6e3, 15e3]}, {"positionStatus": "undefined"}]
    document = {"markups": [MARKUPS | {"controlPoints": points}]}
    (tmp_path / "a.mrk.json").write_text(json.dumps(document))
    claire_py.apply(shifted, tmp_path / "a.mrk.json", tmp_path / "b.mrk.json")
    points[0]["position"] = pytest.approx([-13e3, -10e3, 23e3])
    assert json.loads((tmp_path / "b.mrk.json").read_text()) == document


def test_missing_landmarks_leave_the_others_matched(tmp_path):
    def pairs(*texts):
        for name, text in zip("ab", texts, strict=True):
            (tmp_path / f"{name}.csv").write_text("x,y,z\n" + text)
        paths, warnings = [tmp_path / "a.csv", tmp_path / "b.csv"], []
        return np.array(read_pairs(paths, (GRID, GRID), None, ALONE, warnings.append))[
            ..., 0
        ], warnings

    found, warnings = pairs("1,1,1\n,,\n3,3,3\n4,4,4\n", "nan,nan,nan\n2,2,2\n3,3,3\n4,4,4\n")
    assert found.tolist() == [[3, 4]] * 2 and "2 of 4" in warnings[0]
    assert pairs("1,1,1\n,,\n3,3,3\n", "1,1,1\n3,3,3\n")[0].tolist() == [[1, 3]] * 2
    with pytest.raises(InputError, match="different places"):
        pairs("1,1,1\n,,\n3,3,3\n", ",,\n2,2,2\n3,3,3\n")
