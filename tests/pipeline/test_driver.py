import gc
import json
import weakref

import h5py
import numpy as np
from PIL import Image

import claire_py
from claire_py.kernels import threads
from claire_py.pipeline import diffeo, warming
from claire_py.pipeline.driver import Stages
from claire_py.runtime.run import Run
from claire_py.runtime.world import ALONE
from tests.support import ROOT, bend, examples, phantom, report, stopped_run


def test_the_manuals_stage_is_reported_and_survives_a_restart(pair, tmp_path, monkeypatch):
    manual, plain = {}, Stages.run
    exec(examples("docs/architecture.md", "python")[0], manual)

    def with_overlap(stages, name, kind, stage, *inputs):
        if name == "rivals":
            plain(stages, "overlap", manual["OverlapRecord"], manual["measure"], Run(ALONE, listen))
        return plain(stages, name, kind, stage, *inputs)

    def listen(news):
        heard.append(news.stage)

    monkeypatch.setattr(Stages, "run", with_overlap)
    folder, heard = tmp_path / "out", []
    stopped_run(pair, folder, 2)
    claire_py.register(*pair, output=folder, resume=True)
    entries = {entry["stage"]: entry for entry in report(folder)["stages"]}
    assert list(entries) == ["global", "affine", "overlap", "diffeo"]
    assert entries["overlap"]["share"] > 0.9 and heard == ["overlap"]


def test_the_images_are_freed_for_the_solve_and_come_back_for_a_later_stage(
    pair, monkeypatch, request
):
    seen, alive, plain = [], [], diffeo.fit
    gc.disable()  # The commands hardly ever collect.
    request.addfinalizer(gc.enable)

    def watched(pair, *inputs):
        seen.extend([weakref.ref(pair.fixed), pair.fixed.image.local.copy()])
        found = plain(pair, *inputs)
        seen.append(pair.fixed.image.local)
        return found

    monkeypatch.setattr(diffeo, "fit", watched)
    claire_py.register(
        *pair, progress=lambda news: news.stage == "diffeo" and alive.append(seen[0]() is not None)
    )
    assert alive and not any(alive)
    np.testing.assert_array_equal(seen[1], seen[2])


def keys_of(checkpoint):
    with h5py.File(checkpoint) as file:
        stored, fields = json.loads(file["description"][()]), set(file["fields"])
    earlier, solver = stored["earlier"], stored["solver"]
    parts = stored, earlier, *earlier["stages"], solver, solver["spent"]
    return [fields & {"bspline", "velocity"}, *map(set, parts)]


def test_the_records_make_a_checkpoint_with_the_stored_formats_keys(tmp_path):
    stored = ROOT / "tests/stored/version7"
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


def test_the_helpers_of_a_first_run_compile_what_the_solver_then_calls():
    threads.seconds.clear()
    for number in range(3):
        warming.warm(number, 3)
    assert {"fourier", "tricubic", "elastic_force", "joint_histogram", "recorded"} <= {
        *threads.seconds
    }
