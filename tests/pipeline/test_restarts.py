import errno
import itertools
import os
import signal
from unittest import mock

import numpy as np
import pytest

import claire_py
from claire_py.runtime import memory
from tests.scenes import section
from tests.support import ROOT, refused, report, run, saved, started, stopped_run, voxels

OPTIONS = {"stages": "affine,diffeo", "preset": "accurate", "optimizer": "builtin"}
FLAGS = [word for name, value in OPTIONS.items() for word in (f"--{name}", value)]


def stopped(pair, folder, after, **options):
    return stopped_run(pair, folder, after, **OPTIONS | options)


def test_a_run_goes_on_from_its_checkpoint_on_other_ranks(pair, tmp_path):
    unbroken = claire_py.register(*pair, **OPTIONS)
    assert "--resume" in stopped(
        pair, tmp_path, unbroken.report["newton_iterations"], optimizer="tao"
    )
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.h5"]
    assert "unfinished" in refused("register", *pair, "-o", tmp_path, *FLAGS)
    assert "another moving image" in refused(
        "register", pair[0], pair[0], "-o", tmp_path, *FLAGS, "--resume"
    )
    assert "another beta" in refused(
        "register", *pair, "-o", tmp_path, *FLAGS, "--resume", "--beta", "1"
    )
    assert (
        "affine" not in run("register", *pair, "-o", tmp_path, *FLAGS, "--resume", ranks=2).stdout
    )
    assert np.abs(voxels(tmp_path / "warp.nii.gz") - unbroken.warp.get_fdata()).mean() < 0.02
    assert not (tmp_path / "checkpoint.h5").exists()
    assert "complete already" in run("register", *pair, "-o", tmp_path, *FLAGS, "--resume").stdout


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_leaves_a_checkpoint(tmp_path, number):
    with started("synthetic", 64, "-o", tmp_path, "--beta", "1e-4") as process:
        next(line for line in process.stdout if "step 1" in line)
        process.send_signal(number)
        assert "--resume" in process.communicate()[1]
    assert process.returncode == 1
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.h5"]


@pytest.mark.parametrize(
    "stuck, ranks, left",
    [
        ("io.source.Source.frame", 1, []),
        ("pipeline.pose.search", 1, []),
        pytest.param("results.saving.render", 2, ["checkpoint.h5"], marks=pytest.mark.stack),
    ],
)
def test_sigterm_ends_a_phase_that_would_never_end(tmp_path, stuck, ranks, left):
    files = [saved(section(size), tmp_path / f"{size}.nii") for size in (2, 0)]
    (out := tmp_path / "out").mkdir()
    words = ["register", *files, "-o", out, "--optimizer", "builtin"]
    script = ROOT / "tests/runtime/stuck.py"
    with started(script, stuck, *words, program="python", ranks=ranks) as process:
        waiting = (int(line.split()[1]) for line in process.stdout if line.startswith("stuck "))
        for pid in list(itertools.islice(waiting, ranks)):
            os.kill(pid, signal.SIGTERM)
        said = process.communicate(timeout=60)[1]
    assert process.returncode and said.count("stopped by a signal; go on with --resume") == 1
    assert [path.name for path in out.iterdir()] == left
    if left:
        heard = []
        resumed = claire_py.register(*files, output=out, resume=True, progress=heard.append)
        assert resumed.report["looks_aligned"] and "diffeo" not in {news.stage for news in heard}


def test_a_resumed_run_takes_just_the_steps_that_remain(tmp_path):
    images, unbroken, lines = (section(2), section(0)), [], []
    options = {"stages": "diffeo", "optimizer": "builtin", "metric": "lncc"}
    whole = claire_py.register(*images, progress=unbroken.append, **options).report
    steps = [news.text.split(": ")[0] for news in unbroken if news.stage == "diffeo"]
    ends = [i for i, step in enumerate(steps) if step.endswith("step 0")]
    for after in (ends[1], ends[-1] + 2):  # At the end of a level, and within one.
        stopped_run(images, out := tmp_path / str(after), after, **options)
        lines.clear()
        found = claire_py.register(
            *images, output=out, resume=True, progress=lines.append, **options
        ).report
        assert [n.text.split(": ")[0] for n in lines if n.stage == "diffeo"] == steps[after:]
        assert found["hessian_matvecs"] == whole["hessian_matvecs"]
        assert found["relative_mismatch"] == pytest.approx(whole["relative_mismatch"], rel=0.01)


def test_a_full_disk_keeps_the_last_checkpoint(pair, tmp_path):
    stopped(pair, tmp_path, 2)
    before = (tmp_path / "checkpoint.h5").read_bytes()
    with mock.patch("claire_py.io.shared_writes.write_at", side_effect=OSError(errno.ENOSPC, "")):
        assert "No space left" in stopped(pair, tmp_path, 2, resume=True)
        assert "No space left" in stopped(pair, tmp_path, -1, resume=True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_lean_mode_is_chosen_when_memory_is_short(pair, monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", "-tao_nls_pc_type none")
    need = claire_py.register(*pair, stages="diffeo").report["stages"][0][
        "predicted_bytes_per_rank"
    ]
    monkeypatch.setattr(memory, "memory_per_rank", lambda _: need - 1)
    stage = claire_py.register(*pair, stages="diffeo").report["stages"][0]
    assert stage["lean"] and stage["optimizer"] == "builtin"


def test_overwriting_leaves_no_stale_file(pair, tmp_path):
    (tmp_path / "notes.txt").touch()
    claire_py.register(*pair, stages="rigid", output=tmp_path)
    claire_py.register(
        *pair, stages="affine", output=tmp_path, save="warp", format="nii", overwrite=True
    )
    assert {path.name for path in tmp_path.iterdir()} == {
        "notes.txt",
        "warp.nii",
        "result.h5",
        "report.json",
    }
    assert report(tmp_path)["stages"][0]["stage"] == "affine"
