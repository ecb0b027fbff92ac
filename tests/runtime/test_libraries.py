"""mpi4py-fft and TAO under whole commands, alone and all together."""

import re
import shlex
import subprocess

import nibabel
import numpy as np
import pytest

import claire_py
from claire_py.errors import InputError
from claire_py.options import Options
from claire_py.pipeline import libraries
from claire_py.runtime import pfft
from claire_py.runtime.world import ALONE
from tests.scenes import section
from tests.support import ROOT, environment, python, refused, report, run, saved, voxels


@pytest.mark.parametrize("ranks", [1, 3, 4], ids=["alone", "slabs", "pencils"])
def test_mpi4py_fft_gives_our_operators(ranks):
    python(ROOT / "tests/fields/by_library.py", ranks=ranks)


def test_auto_takes_mpi4py_fft_on_ranks_where_it_keeps_up():
    python(ROOT / "tests/runtime/race.py", ranks=2)


def test_mpi4py_fft_is_refused_where_it_cannot_run(monkeypatch):
    asked = Options(fft="mpi4py-fft")
    with pytest.raises(InputError, match="start more ranks"):
        libraries.require_libraries(asked, ALONE, 1300**3)
    monkeypatch.setattr(pfft.importlib.util, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"not installed.*claire-py\[mpi\]"):
        libraries.require_libraries(asked, ALONE)


def test_ranks_share_the_cutting_planes():
    python(ROOT / "tests/pose/cuts_on_ranks.py", ranks=3)


def test_wrong_petsc_options_get_one_line(tmp_path):
    wrong = {"PETSC_OPTIONS": "-tao_type nonesuch"}
    assert "PETSC_OPTIONS" in refused("synthetic", 12, "-o", tmp_path / "a", ranks=2, env=wrong)


def test_tao_gives_the_same_template(tmp_path):
    files = [saved(section(size).slicer[::2, ::2], tmp_path / f"{size}.nii") for size in (2, -2)]
    for name in ("builtin", "tao"):
        claire_py.template(files, tmp_path / name, rounds=1, optimizer=name)
        assert report(tmp_path / name)["optimizer"] == name
    ours, taos = (voxels(tmp_path / name / "template.nii.gz") for name in ("builtin", "tao"))
    assert np.abs(ours - taos).max() < 0.01 * np.ptp(ours)


def white_matter(image):
    data = image.get_fdata()
    return data > np.percentile(data[data > 0.2 * data.max()], 65)


def dice(fixed, warped):
    one, other = white_matter(fixed), white_matter(warped)
    return 2 * (one & other).sum() / (one.sum() + other.sum())


def test_the_job_script_runs_all_of_them_on_two_hosts(hosts, tmp_path):
    """The demo's real brains, at 4 mm. A launcher for the two hosts stands in for srun."""
    whole = (ROOT / f"claire_py/demo_data/{name}.nii.gz" for name in ("icbm152", "colin27"))
    brains = [nibabel.load(path).slicer[::2, ::2, ::2] for path in whole]
    files = [saved(brain, tmp_path / f"{i}.nii") for i, brain in enumerate(brains)]
    (srun := tmp_path / "srun").write_text(
        f"#!/bin/bash\nwhile [[ $1 == --* ]]; do shift; done\n"
        f'exec {shlex.join(map(str, hosts.launcher()))} "$(command -v "$1")" "${{@:2}}"\n'
    )
    srun.chmod(0o755)
    env = environment({"SLURM_CPUS_PER_TASK": "1", "CLAIRE_PY_EMULATE_GPU": "1"})
    said = subprocess.check_output(
        ["bash", ROOT / "jobscripts/libraries.sbatch", *files, tmp_path / "out"],
        env=env | {"PATH": f"{tmp_path}:{env['PATH']}"},
        text=True,
        timeout=400,
    )
    found = report(tmp_path / "out")
    *start, diffeo = found["stages"]
    assert found["hosts"] == 2 and [stage["device"] for stage in start] == ["cuda"] * 2
    assert (found["fft"]["transforms"], diffeo["optimizer"]) == ("mpi4py-fft", "tao")
    assert all(level["preconditioner"].startswith("two-level") for level in diffeo["levels"])
    assert all(level["coarse_products"] for level in diffeo["levels"])
    for event in ("ClaireTransport", "ClaireFFT", "ClaireInterp"):
        assert re.search(rf"^{event} +[1-9]", said, re.MULTILINE), event
    plain = dice(brains[0], claire_py.register(*files).warped)
    assert dice(brains[0], nibabel.load(tmp_path / "out/warped.nii.gz")) == pytest.approx(
        plain, abs=0.005
    )
    assert plain > dice(brains[0], claire_py.register(*files, stages="affine").warped) + 0.05


def test_ranks_take_tao_unasked_unless_they_are_lean(tmp_path):
    for flags, name in (([], "tao"), (["--lean"], "builtin")):
        run("synthetic", 16, "-o", tmp_path / name, *flags, ranks=2)
        assert report(tmp_path / name)["stages"][0]["optimizer"] == name
