import re

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from tests.support import SHARED, needs_shared, refused, run, saved, voxels


def claire(*words, **options):
    return run(*words, program="claire", **options)


def tools(*words, **options):
    return run(*words, program="clairetools", **options)


def mismatch(done):
    return float(re.search(r"^relative mismatch (\S+)", done.stdout, re.MULTILINE)[1])


def velocity_flags(folder):
    return [word for i in (1, 2, 3) for word in (f"-v{i}", folder / f"velocity-field-x{i}.nii.gz")]


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("claire")
    outputs = "velocity velnorm deftemplate template reference deffield defmap defgrad detdefgrad"
    outputs += (
        " residual invresidual timeseries checkpoints logworkload logconvergence logkrylovres"
    )
    done = claire(
        "-synthetic",
        4,
        "-nx",
        32,
        "-x",
        f"{folder}/",
        *(f"-{name}" for name in outputs.split()),
        ranks=2,
    )
    return folder, done


def test_the_synthetic_problem_ends_where_the_cpp_program_does(solved):
    assert mismatch(solved[1]) == pytest.approx(0.0841, rel=0.1) and not solved[1].stderr


def test_the_files_follow_the_cpp_conventions(solved):
    def field(name):
        return (
            np.array([voxels(solved[0] / f"{name}-x{i}.nii.gz").T for i in (1, 2, 3)])
            * 32
            / (2 * np.pi)
        )

    template, warped = (
        voxels(solved[0] / f"{name}.nii.gz").T
        for name in ("template-image", "state-variable-j=004")
    )
    np.testing.assert_allclose(
        field("deformation-map"), np.indices((32,) * 3) - field("displacement-field"), atol=1e-4
    )
    np.testing.assert_allclose(
        ndimage.map_coordinates(template, field("deformation-map"), mode="grid-wrap"),
        warped,
        atol=3e-3,
    )
    gradient = np.array(
        [
            [voxels(solved[0] / f"deformation-grad-x{i}{j}.nii.gz") for j in (1, 2, 3)]
            for i in (1, 2, 3)
        ]
    )
    np.testing.assert_allclose(
        np.linalg.det(gradient.T).T, voxels(solved[0] / "det-deformation-grad.nii.gz"), atol=0.01
    )


@pytest.mark.parametrize(
    "flags",
    [
        "-train reduce -jbound 0.5",
        "-betacont 1e-2 -precond 2level -pcsolver cheb",
        "-gridcont -regnorm h2s -beta 1e-3",
        "-scalecont -optmeth fn -krylovmethod gmres",
        "-regnorm h1s-stokes -stopcond 1 -nc 2 -objwts 0.7,0.3",
        "-preset fast-aggressive -distance ncc -rkorder 4 -derivativecheck -globalization "
        "morethuente",
    ],
)
def test_flags_of_the_solver(flags):
    assert mismatch(claire("-synthetic", 4, "-nx", "32x16x20", *flags.split())) < 0.2


def test_no_flag_is_silently_ignored():
    remarks = claire(
        "-synthetic", 0, "-nx", 8, "-np", "1x1", "-pctolscale", 0.5, "-pdesolver", "rk2"
    ).stderr
    assert all(flag in remarks for flag in ("-np", "-pctolscale", "-pdesolver"))
    for flags in (
        "-results",
        "-beta -1",
        "-synthetic 0 -velocity",
        "-synthetic 0 -train binary -betacont 0.1",
    ):
        refused(*flags.split(), program="claire")


def test_tools_carry_labels_and_keep_mass(solved, tmp_path):
    labels = np.digitize(voxels(solved[0] / "template-image.nii.gz"), (0.4, 0.6)).astype("i2") * 7
    given = [
        "-ifile",
        saved(nibabel.Nifti1Image(labels, np.eye(4)), tmp_path / "labels.nii.gz"),
        "-labels",
        "7,14",
    ]
    tools("-tlabelmap", *velocity_flags(solved[0]), *given, "-xfile", tmp_path / "carried.nii.gz")
    expected = np.digitize(voxels(solved[0] / "state-variable-j=004.nii.gz"), (0.4, 0.6)) * 7
    assert (
        np.mean(voxels(tmp_path / "carried.nii.gz") == expected)
        > np.mean(labels == expected) + 0.05
    )
    tools(
        "-computeravensmap",
        *velocity_flags(solved[0]),
        *given,
        "-xfile",
        tmp_path / "ravens.nii.gz",
    )
    assert voxels(tmp_path / "ravens-014.nii.gz").sum() == pytest.approx(
        (labels == 14).sum(), rel=0.01
    )
    assert "union: dice 1.0" in tools("-dice", "-iref", given[1], *given).stdout


def test_tools_resample_and_convert(solved, tmp_path):
    path = saved(nibabel.load(solved[0] / "template-image.nii.gz"), tmp_path / "t.nii.gz")
    tools("-resample", "-scale", 2, "-ifile", path)
    np.testing.assert_allclose(
        voxels(tmp_path / "resampled_t.nii.gz")[::2, ::2, ::2], voxels(path), atol=1e-5
    )
    tools("-convert", "2nc", "-ifile", path, ranks=2)
    assert "absolute 0.0" in tools("-error", "-mr", path, "-mt", tmp_path / "t.nc").stdout


@needs_shared
def test_tools_reproduce_the_cpp_programs_results(tmp_path):
    theirs = SHARED / "claire_cpp"
    tools(
        *velocity_flags(theirs),
        "-deformimage",
        "-ifile",
        theirs / "template.nii.gz",
        "-xfile",
        tmp_path / "deformimage.nii.gz",
    )
    tools(*velocity_flags(theirs), "-deffield", "-detdefgrad", "-x", f"{tmp_path}/")
    for name, least in (("deformimage", 0.999), ("det-deformation-grad", 0.99)):
        assert (
            np.corrcoef(
                [voxels(folder / f"{name}.nii.gz").ravel() for folder in (theirs, tmp_path)]
            )[0, 1]
            > least
        )
    errors = [
        (voxels(theirs / (name := f"displacement-field-x{i}.nii.gz")) - voxels(tmp_path / name))
        * n
        / (2 * np.pi)
        for i, n in zip((1, 2, 3), (72, 80, 64), strict=True)
    ]
    assert np.linalg.norm(errors, axis=0).mean() < 0.05
