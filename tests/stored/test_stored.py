"""What a release wrote opens in every later one. Never write these files anew; add others."""

import json
import shutil
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest

import claire_py
from tests.support import refused, report

VERSIONS = sorted(Path(__file__).parent.glob("version*"))
POINTS = np.random.default_rng(0).uniform(-12, 12, (20, 3))


@pytest.fixture(params=VERSIONS, ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def test_a_stored_result_gives_the_map_that_it_gave(stored):
    result, expected = (
        claire_py.load(stored / "finished"),
        json.loads((stored / "points.json").read_text()),
    )
    assert np.allclose(
        result.apply_to_points(expected["fixed"], inverse=True), expected["moving"], atol=0.01
    )
    assert np.allclose(result.apply_to_points(expected["moving"]), expected["fixed"], atol=0.2)
    fixed = nibabel.load(stored / "fixed.nii.gz").get_fdata()
    warped = result.apply(stored / "moving.nii.gz").get_fdata()
    assert np.corrcoef(fixed.ravel(), warped.ravel())[0, 1] > 0.98


def test_a_stored_report_keeps_its_fields(stored, registered):
    old = report(stored / "finished")
    assert claire_py.load(stored / "finished").report["stages"] == old["stages"]
    assert old.keys() <= report(registered).keys()


def test_a_stored_checkpoint_resumes(stored):
    heard = []
    result = claire_py.register(
        stored / "fixed.nii.gz",
        stored / "moving.nii.gz",
        stages="affine,bspline,diffeo",
        output=stored / "stopped",
        resume=True,
        progress=lambda news: heard.append(news.stage),
    )
    assert "affine" not in heard and "diffeo" in heard
    finished = claire_py.load(stored / "finished")
    assert result.report["stages"][-1]["model"] == finished.report["stages"][-1]["model"]
    assert np.allclose(result.apply_to_points(POINTS), finished.apply_to_points(POINTS), atol=0.5)


def test_a_newer_format_is_refused(stored):
    with h5py.File(stored / "finished/result.h5", "r+") as file:
        file.attrs["format_version"] = 1000
    assert "upgrade" in refused("evaluate", stored / "finished")
