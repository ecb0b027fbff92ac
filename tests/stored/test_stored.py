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
NEWER = Path(__file__).parent / "version2"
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
    assert old.keys() <= report(registered).keys() | {"gpu"}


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
    assert ("device" in result.report["stages"][0]) == (
        report(stored / "finished")["format_version"] > 3
    )
    finished = claire_py.load(stored / "finished")
    assert result.report["stages"][-1]["model"] == finished.report["stages"][-1]["model"]
    assert np.allclose(result.apply_to_points(POINTS), finished.apply_to_points(POINTS), atol=0.5)


def test_an_old_run_is_not_taken_for_a_guided_one(stored):
    images = stored / "fixed.nii.gz", stored / "moving.nii.gz"
    options = {"stages": "affine,bspline,diffeo", "resume": True}
    for folder in (stored / "finished", stored / "stopped"):
        with pytest.raises(claire_py.InputError, match="another guide"):
            claire_py.register(*images, output=folder, also=[images], **options)
    kept = claire_py.register(*images, output=stored / "finished", **options)
    assert kept.report["seconds"] <= report(stored / "finished")["seconds"]


def test_a_stored_field_gives_the_map_that_it_gave():
    expected = json.loads((NEWER / "points.json").read_text())
    found = claire_py.load(NEWER / "from_field").apply_to_points(expected["fixed"], inverse=True)
    assert np.allclose(found, expected["from_field"], atol=0.01)


def test_a_stored_result_of_tiles_gives_the_map_that_it_gave():
    folder = Path(__file__).parent / "version3/tiled"
    result, expected = claire_py.load(folder), json.loads((folder / "points.json").read_text())
    assert result.report["stages"][-1]["solved"] and result.report["coarse_shape"]
    moved = result.apply_to_points(expected["fixed"], inverse=True)
    assert np.allclose(moved, expected["moving"], atol=0.005)
    assert np.allclose(result.apply_to_points(moved), expected["back"], atol=0.005)


def test_a_stored_result_remembers_what_was_said_of_its_file():
    folder = Path(__file__).parent / "version8"
    moving, result = nibabel.load(folder / "moving.nii.gz"), claire_py.load(folder / "stated")
    crossed = nibabel.Nifti1Image(moving.get_fdata().T, np.eye(4))
    fixed = nibabel.load(folder / "fixed.nii.gz").get_fdata()
    assert np.corrcoef(fixed.ravel(), result.apply(crossed).get_fdata().ravel())[0, 1] > 0.95


def test_a_stored_template_resumes(tmp_path):
    folder = shutil.copytree(NEWER / "study", tmp_path / "study")
    kept = {path: path.stat().st_mtime_ns for path in (folder / "checkpoints").iterdir()}

    def untouched(_):
        assert len(kept) == 4 and kept == {path: path.stat().st_mtime_ns for path in kept}

    images = NEWER / "fixed.nii.gz", NEWER / "moving.nii.gz"
    found = claire_py.template(images, folder, rounds=2, resume=True, progress=untouched)
    assert min(subject["correlation"] for subject in found["subjects"]) > 0.9


def test_a_stored_stack_and_a_stored_film_open_and_resume(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "version9", tmp_path / "stored")
    expected, options = (
        json.loads((folder / "members.json").read_text()),
        {"save": "result", "resume": True},
    )
    heard = []
    claire_py.stack(folder / "slides", folder / "stopped_stack", progress=heard.append, **options)
    options |= {"deform": True, "progress": heard.append}
    claire_py.motion(folder / "film.nii.gz", folder / "stopped_film", **options)
    assert sum("going on" in news.text for news in heard) == 2
    assert "reference" not in {news.stage for news in heard}
    for name, points in expected["ends"].items():
        for result, within in ((name, 0.001), (f"stopped_{name}", 0.2)):
            assert (loaded := claire_py.load(folder / result)).verdict == "aligned"
            assert np.allclose(loaded.apply_to_points(expected["starts"]), points, atol=within)
    assert report(folder / "stack").keys() <= report(folder / "stopped_stack").keys()
    assert report(folder / "film").keys() <= report(folder / "stopped_film").keys()


def test_a_newer_format_is_refused(stored):
    with h5py.File(stored / "finished/result.h5", "r+") as file:
        file.attrs["format_version"] = 1000
    assert "upgrade" in refused("evaluate", stored / "finished")
