"""The package as users install it, and the examples of the manual."""

import shutil
import subprocess
import sys
import zipfile

import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
import yaml

import claire_py
from claire_py.geometry import homogeneous
from tests.scenes import section
from tests.support import ROOT, bend, examples, phantom, python, report, saved, voxels, world_points


def test_the_demo_runs_from_a_wheel_without_the_extras(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    )
    python("-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    code = (
        "import sys; "
        "sys.modules.update(dict.fromkeys(['mpi4py', 'petsc4py', 'SimpleITK', 'cupy']))\n"
        "import claire_py.cli.main as cli; assert 'site' in cli.__file__; cli.main()"
    )
    python("-c", code, "demo", cwd=tmp_path, env={"PYTHONPATH": str(tmp_path / "site")})
    found = report(tmp_path / "claire-py-demo")
    assert (
        found["looks_aligned"] and found["folded_voxels"] == 0 and found["relative_mismatch"] < 0.3
    )
    assert found["stages"][-1]["optimizer"] == "builtin"


def squares(size):
    """Regions of the tissue that `section` shows."""
    like = section(size)
    points = bend(world_points(like.shape, like.affine), size)[:, :, 0]
    labels = (100 + points // 12 @ (1, 10, 0)) * (np.linalg.norm(points, axis=-1) < 50)
    return nibabel.Nifti1Image(labels.astype("u1"), like.affine)


def in_a_microscope(shape, sizes, code, move=None):
    """Return the anatomy on a grid with this voxel size and orientation, twenty times as large."""
    axes = nibabel.orientations.axcodes2ornt(code)
    steps = np.eye(3)[axes[:, 0].astype(int)].T * axes[:, 1] * sizes * 20
    grid = homogeneous(steps, -steps @ np.subtract(shape, 1) / 2)
    return phantom(shape, grid, move).get_fdata()


def cleared_brain(folder):
    atlas = in_a_microscope((32, 26, 28), 0.1, "PIL")
    brain = in_a_microscope((36, 32, 33), np.array((0.08, 0.08, 0.1)), "RIA", bend)
    for name, data in (("ccf", atlas), ("ccf_regions", atlas // 30)):
        nrrd.write(
            str(folder / f"{name}.nrrd"),
            data,
            {"space dimension": 3, "space directions": 100 * np.eye(3)},
        )
    pages = np.uint16([10 * brain.T, brain.T > 70]).swapaxes(0, 1)
    tifffile.imwrite(folder / "brain.tif", pages, photometric="minisblack")


@pytest.fixture
def workplace(pair, tmp_path):
    for path in pair:
        shutil.copy(path, tmp_path)
    for name in ("fixed", "moving"):
        saved(phantom(contrast=lambda data: data // 30), tmp_path / f"{name}_labels.nii.gz")
    (tmp_path / "scans").mkdir()
    for name, size in (("scans/first", 1.5), ("scans/second", -1.5), ("atlas", 0)):
        saved(section(size), tmp_path / f"{name}.nii.gz")
    saved(squares(0), tmp_path / "atlas_labels.nii.gz")
    cleared_brain(tmp_path)
    (tmp_path / "points.csv").write_text("x,y,z\n1,2,3\n")
    return tmp_path


@pytest.mark.parametrize(
    ("page", "first", "output"),
    [
        ("README.md", 1, "labels_in_fixed.nii.gz"),  # Its block 0 would run these tests.
        ("docs/tutorial.md", 0, "points_in_fixed.csv"),
    ],
)
def test_the_commands_of_the_manual(workplace, page, first, output):
    script = "".join(examples(page, "sh")[first:])
    path = f"{sys.prefix}/bin:/usr/bin:/bin"
    subprocess.run(["bash", "-ec", f"PATH={path}\n{script}"], cwd=workplace, check=True)
    assert (workplace / output).exists()
    if "tutorial" in page:
        for name, size in (("first", 1.5), ("second", -1.5)):
            found, truth = voxels(workplace / f"labels/{name}.nii.gz"), squares(size).get_fdata()
            assert np.mean(found[truth > 0] == truth[truth > 0]) > 0.95
        first, second = (
            voxels(workplace / f"study/subjects/{n}/log_jacobian.nii.gz")
            for n in ("first", "second")
        )
        assert (
            first.shape == second.shape == nibabel.load(workplace / "study/template.nii.gz").shape
        )
        assert (workplace / "regions/volumes.csv").read_text().count("\n") > 40
        brain, regions = (
            tifffile.imread(workplace / f"{n}.tif") for n in ("brain", "regions_in_brain")
        )
        assert np.mean((regions == brain[:, 0] // 300)[brain[:, 0] > 100]) > 0.75
        assert claire_py.info(workplace / "brain_in_atlas.ome.zarr")["channels"] == 2


def test_the_python_examples(workplace):
    python("-c", "".join(examples("docs/python.md", "python")), cwd=workplace)
    assert report(workplace / "out")["looks_aligned"]


def test_the_script_that_is_moved_from_antspy(workplace):
    ours = "".join(examples("docs/tutorial.md", "python"))
    theirs = ours.replace("claire_py.ants", "ants").replace("by_script", "by_ants")
    python("-c", ours + theirs, cwd=workplace)
    found, expected = (voxels(workplace / f"labels_by_{n}.nii.gz") for n in ("script", "ants"))
    assert np.mean((found == expected)[expected > 0]) > 0.85


def test_the_citation_and_the_reports_credit_the_same_papers(registered):
    cited = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["references"]
    page = (registered / "report.html").read_text("utf-8")
    for paper, line in zip(cited, report(registered)["references"], strict=True):
        words = (
            paper["title"],
            str(paper["year"]),
            *(one["family-names"] for one in paper["authors"]),
        )
        assert all(word in line for word in words) and line in page
    assert len(cited) == 5


def test_the_job_scripts_parse():
    for script in (ROOT / "jobscripts").iterdir():
        subprocess.run(["bash", "-n", script], check=True)
        starts = [line for line in script.read_text().splitlines() if line.startswith("srun")]
        assert all("--kill-on-bad-exit" in line for line in starts), script
