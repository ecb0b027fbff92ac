import numpy as np
import pytest

import claire_py
from claire_py.fields.layout import pencil_parts
from tests.scenes import PLANE, picture, through_a_lens, tissue
from tests.support import (
    ROOT,
    bend,
    centred,
    needs_hydra,
    phantom,
    python,
    refused,
    report,
    rigid,
    run,
    saved,
    voxels,
)

SHAPE = (45, 38, 51)
PAPER = ("--stages", "diffeo", "--metric", "ssd", "--beta", "2e-3", "--quiet")


@pytest.fixture(scope="module")
def odd_pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    files = [
        saved(phantom(SHAPE, centred(SHAPE, 1.5), move), folder / f"{i}.nii")
        for i, move in enumerate((bend, None))
    ]
    run("register", *files, "-o", folder / "one", *PAPER, "--optimizer", "builtin")
    return files, folder / "one"


def voxels_apart(a, b, name="warp.nii.gz", spacing=1.5):
    return np.linalg.norm(voxels(a / name) - voxels(b / name), axis=-1).max() / spacing


@pytest.mark.parametrize("ranks", [pytest.param(2, marks=pytest.mark.stack), 6])
def test_operators_agree_with_one_rank(ranks):
    python(ROOT / "tests/fields/on_ranks.py", ranks=ranks)


@pytest.mark.parametrize("ranks", [3, 4], ids=["slabs", "pencils"])
def test_spectral_operators_agree_with_mpi4py_fft(ranks):
    python(ROOT / "tests/fields/against_pfft.py", ranks=ranks)


@pytest.mark.parametrize("ranks, optimizer", [(2, "tao"), (3, "builtin")])
def test_any_rank_count_gives_one_warp(odd_pair, tmp_path, ranks, optimizer):
    files, one = odd_pair
    run("register", *files, "-o", tmp_path, *PAPER, "--optimizer", optimizer, ranks=ranks)
    assert (
        max(voxels_apart(one, tmp_path, f"{name}.nii.gz") for name in ("warp", "inverse_warp"))
        < 0.01
    )
    stages = [report(folder)["stages"][0] for folder in (one, tmp_path)]
    assert stages[1]["objective"] == pytest.approx(stages[0]["objective"], rel=0.01)
    assert (report(tmp_path)["ranks"], stages[1]["optimizer"]) == (ranks, optimizer)


def test_the_default_stages_agree_on_four_ranks(pair, registered, tmp_path):
    run("register", *pair, "-o", tmp_path, "--format", "h5", "--optimizer", "builtin", ranks=4)
    four, one = claire_py.load(tmp_path), claire_py.load(registered)
    assert np.abs(four.warp.get_fdata() - one.warp.get_fdata()).max() < 0.1
    np.testing.assert_allclose(four.warped.get_fdata(), one.warped.get_fdata(), atol=0.5)


def test_bad_input_and_a_crash_end_all_ranks(odd_pair, tmp_path):
    files, _ = odd_pair
    (tmp_path / "cut.nii").write_bytes(files[0].read_bytes()[:-999])
    assert "too short" in refused(
        "register", tmp_path / "cut.nii", files[1], "-o", tmp_path / "a", ranks=3
    )
    done = python(
        ROOT / "tests/runtime/crash.py",
        "register",
        *files,
        "-o",
        tmp_path / "a",
        *PAPER,
        ranks=2,
        status=1,
    )
    assert "planted" in done.stderr
    assert all(path.name.endswith(("checkpoint.h5", ".lock")) for path in tmp_path.glob("a/*"))


@needs_hydra
def test_a_busy_launcher_still_tells_why_a_rank_crashed():
    done = python(ROOT / "tests/runtime/crash_unheard.py", ranks=2, status=1)
    assert "planted" in done.stderr


@needs_hydra
def test_ranks_that_meet_by_a_port_work_together(tmp_path):
    said = run("synthetic", 12, "-o", tmp_path, ranks=2, launching=["-pmi-port"]).stdout
    assert report(tmp_path)["ranks"] == 2 and said.count("See ") == 1


def test_pencils_are_square():
    for ranks, parts in ((4, (2, 2, 1)), (6, (3, 2, 1)), (7, (7, 1, 1)), (4096, (64, 64, 1))):
        assert pencil_parts(ranks, SHAPE, slabs=False) == parts


def test_a_team_of_any_size_solves_a_level_as_one_rank_does():
    python(ROOT / "tests/solver/in_teams.py", ranks=5)


def test_the_search_and_its_verdict_agree_on_three_ranks(tmp_path):
    """A turned view through a lens needs the votes, the masks and the guards."""
    move = rigid((0, 0, 2.2), (26, -17, 0))
    files = [
        saved(picture(PLANE, m, tissue, change=through_a_lens), tmp_path / f"{i}.nii")
        for i, m in enumerate((move, None))
    ]
    claire_py.register(*files, output=tmp_path / "1")
    run("register", *files, "-o", tmp_path / "3", ranks=3)
    one, three = (report(tmp_path / name)["evidence"] for name in "13")
    assert one["outcome"] == three["outcome"] == "aligned"
    assert three["pose_support"] == pytest.approx(one["pose_support"], rel=1e-3)
    assert voxels_apart(tmp_path / "1", tmp_path / "3", spacing=1) < 0.05
