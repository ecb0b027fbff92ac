"""Whole commands on two hosts that share nothing but a link and the folders."""

import contextlib
import shutil

import nibabel
import numpy as np
import psutil
import pytest

import claire_py
from tests.scenes import section
from tests.support import refused, report, run, saved, started, steps_in, voxels

pytestmark = pytest.mark.stack
OPTIONS = {"stages": "affine,diffeo", "optimizer": "builtin", "fft": "builtin"}
FLAGS = [word for name, value in OPTIONS.items() for word in (f"--{name}", value)]


@pytest.fixture(scope="module")
def alone(pair):
    return claire_py.register(*pair, **OPTIONS)


def test_two_hosts_give_one_warp_and_only_the_first_writes(hosts, pair, alone, tmp_path):
    """What the second host writes is lost, as it may be on NFS. It has its own copy of an image."""
    (out := tmp_path / "out").mkdir()
    (lost := tmp_path / "lost").mkdir()
    hosts.mount("node2", lost, out)
    hosts.mount("node2", shutil.copy(pair[1], tmp_path), pair[1])
    run("register", *pair, "-o", out, *FLAGS, ranks=hosts)
    assert not list(lost.iterdir())
    for warp in (voxels(out / "warp.nii.gz"), claire_py.load(out).warp.get_fdata()):
        assert np.abs(warp - alone.warp.get_fdata()).max() < 0.1
    found = report(out)
    assert found["hosts"] == 2 and "non-blocking" in found["fft"]["transposes"]
    assert 1 < hosts.received()["node2"] / found["traffic"]["bytes"] < 1.5


def test_a_stale_copy_on_one_host_is_refused(hosts, pair, tmp_path):
    image = nibabel.load(pair[1])
    data = image.get_fdata(dtype="f4")
    data[20, 20, 20] += 1
    stale = saved(nibabel.Nifti1Image(data, None, image.header), tmp_path / "stale.nii.gz")
    hosts.mount("node2", stale, pair[1])
    line = refused("register", *pair, "-o", tmp_path / "out", ranks=hosts)
    assert f"{pair[1]} differs between rank 0 on node1 and rank 1 on node2" in line
    assert "node2" in refused("template", *pair, "-o", tmp_path / "out", ranks=hosts)
    assert not (tmp_path / "out").exists()


def test_a_killed_run_repeats_at_most_one_step(hosts, pair, alone, tmp_path):
    words = ["register", *pair, "-o", tmp_path, *FLAGS]
    with started(*words, ranks=hosts) as job:
        heard = []
        while steps_in(heard) < 0.7 * alone.report["newton_iterations"]:
            heard.append(next(job.stdout))
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                words_of_it = process.cmdline()
                if str(tmp_path) in words_of_it and words_of_it[1].endswith("claire-py"):
                    process.kill()
        heard += job.stdout.readlines()
    assert job.returncode and not (tmp_path / "report.json").exists()
    again = run(*words, "--resume", ranks=hosts).stdout.splitlines()
    assert steps_in(heard) + steps_in(again) - report(tmp_path)["newton_iterations"] <= 1
    assert np.abs(voxels(tmp_path / "warp.nii.gz") - alone.warp.get_fdata()).mean() < 0.02


def test_a_template_on_two_hosts(hosts, tmp_path):
    files = [saved(section(size).slicer[::2, ::2], tmp_path / f"{size}.nii") for size in (2, -2)]
    run("template", *files, "-o", tmp_path / "two", "--rounds", 1, ranks=hosts)
    claire_py.template(files, tmp_path / "one", rounds=1)
    one, two = (voxels(tmp_path / name / "template.nii.gz") for name in ("one", "two"))
    assert report(tmp_path / "two")["groups"] == 2
    assert np.abs(one - two).max() < 0.01 * np.ptp(one)
