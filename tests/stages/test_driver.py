import gc
import json
import weakref

import h5py
import numpy as np
import pytest
from PIL import Image

import claire_py
from claire_py.options import SEQUENCE, Listed
from claire_py.stages import driver
from claire_py.stages.records import Record
from claire_py.stages.stage import Stage
from tests.support import ROOT, bend, examples, phantom, report, stopped_run


@pytest.fixture
def listing(monkeypatch, tmp_path):
    """Add stages to the one list, before and after the diffeomorphic one."""
    monkeypatch.syspath_prepend(tmp_path)

    def add(before, after=()):
        at = [listed.name for listed in SEQUENCE].index("diffeo")
        monkeypatch.setattr(driver, "SEQUENCE", (*SEQUENCE[:at], *before, *SEQUENCE[at:], *after))

    return add


def test_the_manuals_stage_is_reported_and_survives_a_restart(pair, tmp_path, listing):
    (tmp_path / "overlap.py").write_text(examples("docs/architecture.md", "python")[0])
    listing([Listed("overlap", "overlap:OverlapStage")], [Listed("again", "overlap:OverlapStage")])
    folder, heard = tmp_path / "out", []
    stopped_run(pair, folder, 2)
    claire_py.register(*pair, output=folder, resume=True, progress=lambda n: heard.append(n.stage))
    entries = {entry["stage"]: entry for entry in report(folder)["stages"]}
    assert list(entries) == ["global", "affine", "overlap", "diffeo", "again"]
    assert entries["overlap"]["share"] == entries["again"]["share"] > 0.9
    assert "overlap" not in heard and "again" in heard


def test_the_images_are_freed_for_the_solve_and_come_back_for_a_later_stage(
    pair, listing, monkeypatch, request
):
    seen, alive = [], []
    gc.disable()  # The commands hardly ever collect.
    request.addfinalizer(gc.enable)

    class Looking(Stage):
        gives = Record

        def run(self, pair, so_far):
            seen.append((weakref.ref(pair.fixed), pair.fixed.image.block.copy()))
            return so_far, Record()

    monkeypatch.setattr(driver, "Looking", Looking, raising=False)
    looking = [Listed("look", f"{driver.__name__}:Looking", offered=False)]
    listing(looking, looking)
    claire_py.register(
        *pair,
        progress=lambda news: news.stage == "diffeo" and alive.append(seen[0][0]() is not None),
    )
    assert alive and not any(alive)
    np.testing.assert_array_equal(seen[0][1], seen[1][1])


def keys_of(checkpoint):
    with h5py.File(checkpoint) as file:
        stored, fields = json.loads(file["description"][()]), set(file["fields"])
    earlier, solver = stored["earlier"], stored["solver"]
    parts = stored, earlier, *earlier["stages"], solver, solver["spent"]
    return [fields & {"bspline", "velocity"}, *map(set, parts)]


def test_the_records_make_a_checkpoint_with_the_stored_formats_keys(tmp_path):
    stored = ROOT / "tests/stored/version4"
    images = stored / "fixed.nii.gz", stored / "moving.nii.gz"
    stopped_run(images, tmp_path, 2, stages="affine,bspline,diffeo")
    assert keys_of(tmp_path / "checkpoint.h5") == keys_of(stored / "stopped/checkpoint.h5")


def test_a_resumed_run_warns_again_of_what_was_assumed(tmp_path):
    images = [phantom((40, 44)).get_fdata(), phantom((40, 44), move=bend).get_fdata()]
    for name, data in zip("ab", images, strict=True):
        Image.fromarray(data.astype("u1")).save(tmp_path / f"{name}.png")
    files = tmp_path / "a.png", tmp_path / "b.png"
    stopped_run(files, tmp_path / "out", 2)
    found = claire_py.register(*files, output=tmp_path / "out", resume=True).report
    assert sum("no voxel size" in warning for warning in found["warnings"]) == 2
