import errno
import signal
import subprocess
from unittest import mock

import numpy as np
import pytest

import claire_py
from claire_py.runtime import memory
from tests.support import command_line, refused, report, run, stopped_run, voxels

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
    words = ["synthetic", 64, "-o", tmp_path, "--beta", "1e-4"]
    with subprocess.Popen(
        command_line(words), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        next(line for line in process.stdout if "diffeo" in line)
        process.send_signal(number)
        assert "--resume" in process.communicate()[1]
    assert process.returncode == 1 and (tmp_path / "checkpoint.h5").exists()


def test_a_full_disk_keeps_the_last_checkpoint(pair, tmp_path):
    stopped(pair, tmp_path, 2)
    before = (tmp_path / "checkpoint.h5").read_bytes()
    with mock.patch("claire_py.io.blocks.write_at", side_effect=OSError(errno.ENOSPC, "")):
        assert "No space left" in stopped(pair, tmp_path, 2, resume=True)
        assert "No space left" in stopped(pair, tmp_path, -1, resume=True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_lean_mode_is_chosen_when_memory_is_short(pair, monkeypatch):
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
