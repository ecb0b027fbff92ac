import gzip
import resource

import nibabel
import numpy as np
import pytest

import claire_py
from claire_py.geometry import homogeneous
from tests.support import phantom, python, refused, run, saved


def bad_image(kind, folder):
    image, path = phantom(), folder / "bad.nii.gz"
    arrays = {
        "constant": np.ones(image.shape),
        "all nan": np.full(image.shape, np.nan),
        "series": np.ones((*image.shape, 3)),
        "plane": image.get_fdata()[..., 14],
        "complex": image.get_fdata().astype("c8"),
        "line": np.arange(9.0),
    }
    packed = gzip.compress(image.to_bytes())
    contents = {
        "text": b"no image",
        "empty": b"",
        "cut": packed[: len(packed) // 2],
        "flipped bit": packed[:-8] + b"\0" * 8,
    }
    if kind in arrays:
        saved(nibabel.Nifti1Image(arrays[kind], image.affine), path)
    elif kind in contents:
        path.write_bytes(contents[kind])
    elif kind == "far":
        saved(nibabel.Nifti1Image(image.dataobj, homogeneous(shift=500) @ image.affine), path)
    return folder if kind == "folder" else path


@pytest.mark.parametrize(
    "kind, words",
    [
        ("missing", "does not exist"),
        ("text", "not an image"),
        ("empty", "not an image"),
        ("cut", "damaged"),
        ("flipped bit", "damaged"),
        ("constant", "constant"),
        ("all nan", "constant"),
        ("series", "`motion`"),
        ("plane", "is 2D"),
        ("complex", "real numbers"),
        ("line", "2D or 3D"),
        ("far", "do not overlap"),
        ("folder", "DICOM"),
    ],
)
def test_bad_images(pair, tmp_path, kind, words):
    bad = bad_image(kind, tmp_path)
    with pytest.raises(claire_py.InputError, match=words) as caught:
        claire_py.register(pair[0], bad, stages="diffeo", output=tmp_path / "out")
    assert str(bad) in str(caught.value) and "\n" not in str(caught.value)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "options",
    [
        {"stages": "diffeo,affine"},
        {"stages": ""},
        {"metric": "cc"},
        {"beta": 0},
        {"beta": float("nan")},
        {"det_bound": 1},
        {"threads": 0},
        {"save": "all"},
        {"format": "png"},
        {"stages": "rigid", "beta": 1},
        {"initial": np.zeros((4, 4))},
        {"initial": __file__},
        {"fixed_mask": np.zeros((34, 38, 30))},
        {"resume": True},
    ],
    ids=str,
)
def test_bad_options(pair, options):
    with pytest.raises(claire_py.InputError, match=";"):
        claire_py.register(*pair, **options)


def test_the_commands_fail_with_one_line_and_touch_nothing(pair, registered, tmp_path):
    before = {path: path.stat().st_mtime_ns for path in registered.iterdir()}
    assert "--overwrite" in refused("register", *pair, "-o", registered)
    assert "--overwrite" in refused(
        "apply", registered, pair[1], "-o", registered / "warped.nii.gz"
    )
    assert "not a folder" in refused("register", *pair, "-o", pair[0] / "out")
    assert "--help" in refused("register", *pair, "--colour")
    assert "result.h5" in refused("apply", tmp_path, pair[1], "-o", tmp_path / "a.nii")
    assert "4D" in refused("motion", pair[0], "-o", tmp_path)
    assert before == {path: path.stat().st_mtime_ns for path in registered.iterdir()} and not any(
        tmp_path.iterdir()
    )


def test_huge_sizes_are_refused_under_a_small_memory_cap(pair, tmp_path):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))

    header = nibabel.Nifti1Header()
    header.set_data_shape((30000,) * 3)
    (tmp_path / "huge.nii").write_bytes(header.binaryblock + bytes(4000))
    assert "30000" in refused(
        "register", tmp_path / "huge.nii", pair[1], "-o", tmp_path / "a", preexec_fn=cap
    )
    assert "ranks" in refused("synthetic", 2048, "-o", tmp_path / "a", preexec_fn=cap)


def test_help_loads_no_numerics_and_doctor_finds_the_stack():
    python("-c", "import claire_py.cli.main, sys; assert 'numpy' not in sys.modules")
    lines = dict(line.split(None, 1) for line in run("doctor").stdout.splitlines())
    assert "launcher" in lines["MPI"] and "float" in lines["PETSc"] and "transposes" in lines["FFT"]
