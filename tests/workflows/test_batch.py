"""Tables of pairs, and BIDS data sets."""

import csv
import json
import os
import shutil
import signal

import nibabel
import nitransforms
import numpy as np
import psutil
import pytest

import claire_py
from claire_py.images.prepared import PreparedImage
from claire_py.runtime import devices
from claire_py.runtime.stopping import stop_requested
from claire_py.workflows.batch.table import read_jobs
from tests.scenes import picture, section, tissue
from tests.support import (
    apart,
    centred,
    phantom,
    refused,
    report,
    rigid,
    run,
    saved,
    started,
    voxels,
)

MOVES = {f"s{n}": rigid((0, 0, 0.05 * n), (n, -1, 0)) for n in range(5)}
RIGID = "--stages", "rigid"


def summary(folder):
    with open(folder / "summary.csv", encoding="utf-8", newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def assert_right(folder, names=MOVES):
    for name in names:
        assert apart(claire_py.load(folder / name).affine, np.linalg.inv(MOVES[name]), True) < 0.1


def written(folder):
    return {path.parent.name: path.stat().st_mtime_ns for path in folder.glob("*/report.json")}


@pytest.fixture
def table(tmp_path):
    (scans := tmp_path / "my scans").mkdir()
    saved(picture((90, 100, 1), scene=tissue), scans / "atlas.nii")
    for name, move in MOVES.items():
        saved(picture((90, 100, 1), move, tissue), scans / f"{name}.nii")
    rows = "".join(f"{name},atlas.nii,{name}.nii\n" for name in MOVES)
    (scans / "pairs.csv").write_text("name,fixed,moving\n" + rows)
    return scans / "pairs.csv"


@pytest.mark.parametrize(("threads", "ranks"), [(1, 1), (2, 1), (2, 2)])
def test_it_goes_past_a_failure_and_resumes(table, tmp_path, threads, ranks):
    good, out = (broken := table.with_name("s2.nii")).read_bytes(), tmp_path / "out"
    broken.write_bytes(good[:999])
    words = "batch", table, "-o", out, *RIGID, "--threads", threads
    done = run(*words, ranks=ranks, status=2)
    assert f"5 pairs, {threads * ranks} at a time" in done.stdout
    assert done.stderr.count("error: 1 of the 5 pairs") == 1
    rows, before = summary(out), written(out)
    assert next(iter(rows)) == "s2" and "too short" in rows.pop("s2")["reason"]
    assert {row["verdict"] for row in rows.values()} == {"aligned"}
    assert_right(out, rows)
    broken.write_bytes(good)
    with pytest.raises(claire_py.InputError, match="--overwrite"):
        claire_py.batch(table, out, stages="rigid")
    (out / "s0/warp.nii.gz").unlink()
    run(*words, "--resume", ranks=ranks)
    assert {name for name, when in written(out).items() if before.get(name) != when} == {"s0", "s2"}
    assert_right(out)


def test_the_common_image_is_prepared_once_and_changes_nothing(table, tmp_path, monkeypatch):
    names, prepare = [], PreparedImage.of
    monkeypatch.setattr(
        PreparedImage, "of", lambda name, *rest: names.append(name) or prepare(name, *rest)
    )
    fixed = table.with_name("atlas.nii")
    rows = [
        {"name": n, "fixed": fixed, "moving": table.with_name(f"{n}.nii")}
        for n in ("s1", "s2", "s3")
    ]
    rows[1] |= {"fixed_spacing": 1.1, "moving_spacing": 1.1}
    claire_py.batch(rows, tmp_path / "out", threads=1, preset="fast")
    assert names.count(str(fixed)) == 2
    alone = claire_py.register(fixed, rows[2]["moving"], preset="fast")
    assert np.array_equal(alone.warp.dataobj, voxels(tmp_path / "out/s3/warp.nii.gz"))
    assert nibabel.load(tmp_path / "out/s2/warp.nii.gz").header.get_zooms()[0] == np.float32(1.1)
    # Without its records, it finds the results and their pictures again.
    shutil.rmtree(tmp_path / "out/.pairs")
    before = written(tmp_path / "out")
    claire_py.batch(rows, tmp_path / "out", threads=1, preset="fast", resume=True)
    assert written(tmp_path / "out") == before
    assert (tmp_path / "out/report.html").read_text("utf-8").count('class="after"') == 3


def test_more_ranks_than_pairs(table, tmp_path):
    table.write_text("".join(table.read_text().splitlines(True)[:3]))
    run("batch", table, "-o", tmp_path / "out", *RIGID, ranks=3)
    assert [report(tmp_path / "out" / name)["ranks"] for name in ("s0", "s1")] == [2, 1]
    assert_right(tmp_path / "out", ["s0", "s1"])


def test_the_tasks_of_an_array_share_the_table(table, tmp_path, monkeypatch):
    out = tmp_path / "out"
    for name, value in {"MIN": 2, "MAX": 6, "STEP": 2, "COUNT": 3, "ID": 4}.items():
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))
    claire_py.batch(table, out, stages="rigid")
    assert written(out).keys() == {"s1", "s4"} and summary(out)["s0"]["verdict"] == "waiting"
    tasks = []
    for number in "26":
        monkeypatch.setenv("SLURM_ARRAY_TASK_ID", number)
        tasks.append(started("batch", table, "-o", out, *RIGID))
    assert [(task.communicate()[1], task.returncode) for task in tasks] == [("", 0)] * 2
    assert [row["verdict"] for row in summary(out).values()] == ["aligned"] * 5
    assert_right(out)
    monkeypatch.setenv("SLURM_ARRAY_TASK_COUNT", "2")
    with pytest.raises(claire_py.InputError, match="evenly"):
        claire_py.batch(table, out, resume=True)


def test_each_lane_has_a_gpu_of_its_own(monkeypatch):
    from claire_py.runtime.run import running

    class Chosen(Exception):
        pass

    def opened(index):
        raise Chosen(index)

    monkeypatch.setattr(devices, "gpu_count", lambda: 4)
    monkeypatch.setattr(devices, "opened", opened)
    for place in (1, 6):
        with (
            pytest.raises(Chosen, match=str(place % 4)),
            devices.assigned(place, 8),
            running() as now,
        ):
            devices.choose(now, "cuda", 1)


def test_a_killed_worker_costs_one_pair_and_a_signal_none(table, tmp_path):
    def kill(news):
        if news.text.startswith("1 of"):
            workers = [one for one in psutil.Process().children() if "serve()" in one.cmdline()[-2]]
            os.kill(workers[0].pid, signal.SIGKILL)

    found = claire_py.batch(table, out := tmp_path / "out", threads=2, progress=kill)
    assert [row["verdict"] for row in found["pairs"]] == ["error"] + ["aligned"] * 4
    assert "signal 9" in found["pairs"][0]["reason"]
    with pytest.raises(claire_py.ClaireError, match="stopped by a signal"):
        stop = lambda news: news.stage == "pairs" and stop_requested.set()  # noqa: E731
        claire_py.batch(table, out := tmp_path / "stopped", threads=2, progress=stop)
    assert 0 < len(before := written(out)) < 5 and not (out / "summary.csv").exists()
    assert not [one for one in psutil.Process().children() if "serve()" in "".join(one.cmdline())]
    claire_py.batch(table, out, threads=1, resume=True)
    assert before.items() < written(out).items() and len(summary(out)) == 5


def test_the_worst_come_first_and_strict_rejects_them(tmp_path):
    fixed, formula = section(0), '=HYPERLINK("x"),<b>'
    cut = nibabel.Nifti1Image(fixed.get_fdata() * (np.arange(160) > 105), fixed.affine)
    images = {
        "a": section(1),
        "b": section(-1),
        formula: cut,
        "c": section(0.5),
        "d": section(0, seed=4),
    }
    rows = [{"name": name, "fixed": fixed, "moving": image} for name, image in images.items()]
    with pytest.raises(claire_py.AlignmentError, match="1 of the 5"):
        claire_py.batch(rows, tmp_path, stages="rigid", strict=True)
    first, second, *rest = summary(tmp_path).values()
    assert first["name"] == "d" and first["verdict"] in first["reason"] != ""
    assert second["name"] == "'" + formula and "much less" in second["flags"]
    assert not any(row["flags"] for row in rest)


def test_a_table_as_a_spreadsheet_saves_it(table):
    text = (
        "My study;;;;\r\n\r\nName;Fixed;Moving;--det-bound;Guide labels;strict;stages\r\n"
        '007;atlas.nii; s1.nii ;0,5;"atlas.nii | s1.nii";TRUE;rigid,diffeo\r\n;;;;\r\n'
        "b;atlas.nii;s1.nii;half;;;\r\nc;atlas.nii;s1.nii\r\n"
    )
    table.write_text(text, "utf-16")
    first, second, third = read_jobs(table, {"stages": "rigid"})
    files = str(table.with_name("atlas.nii")), str(table.with_name("s1.nii"))
    assert (first.name, first.fixed, first.moving) == ("007", *files)
    expected = {"stages": "rigid,diffeo", "det_bound": 0.5, "guide_labels": files, "strict": True}
    assert first.options == expected and third.options == {"stages": "rigid"}
    assert "--det-bound cannot be 'half'" in second.fault


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("fixed,moving\na,b", "no header"),
        ("name,fixed,moving", "no pairs"),
        ("name,fixed,moving,stagez\nn,a,b,rigid", "'stagez'"),
        ("name,fixed,moving,stages\nn,a,b,global,rigid", "row 2 .* quotes"),
        ("name,fixed,moving\nn,a,b\nN,a,b", "taken"),
        ("name,fixed,moving\nreport.html,a,b", "taken"),
        *((f"name,fixed,moving\n{name},a,b", "folder's") for name in ("", "..", "../up", "/tmp/x")),
    ],
)
def test_a_bad_table_is_refused_before_any_work(text, cause, tmp_path):
    (table := tmp_path / "t.csv").write_text(text)
    with pytest.raises(claire_py.InputError, match=cause):
        claire_py.batch(table, tmp_path / "out")
    assert list(tmp_path.iterdir()) == [table]


def test_no_file_of_the_users_is_lost(table, registered, tmp_path):
    out, other = tmp_path / "out", shutil.copytree(registered, tmp_path / "other")
    (out / "s0").mkdir(parents=True)
    (out / "summary.csv").write_text("my notes")
    assert "summary.csv exists" in refused("batch", table, "-o", out, "--resume", ranks=2)
    with pytest.raises(claire_py.InputError, match="another kind"):
        claire_py.batch(table, other, resume=True)
    saved(section(0), mine := out / "s0/warped.nii.gz")
    table.write_text(table.read_text() + f"later,atlas.nii,{mine}\n")
    with pytest.raises(claire_py.InputError, match="is an input"):
        claire_py.batch(table, out, overwrite=True)
    assert (out / "summary.csv").read_text() == "my notes" and report(other) == report(registered)


def test_smriprep_finds_the_derivatives_of_a_data_set(tmp_path):
    from smriprep.utils.bids import collect_derivatives

    raw, out, space = tmp_path / "raw", tmp_path / "raw/derivatives/claire", "MNIInfant:cohort-2"
    template, move = saved(picture(), tmp_path / "template.nii"), rigid()
    for name, image in {
        "sub-01/anat/sub-01_T1w.nii.gz": picture(move=move),
        "sub-01/anat/sub-01_T2w.nii.gz": phantom(),
        "sub-02/ses-a/anat/sub-02_ses-a_acq-mprage_T1w.nii": picture(move=move),
        "sub-03/anat/sub-03_T1w.nii.gz": nibabel.Nifti1Image(
            picture(seed=3).dataobj, centred((48, 56, 44), 1)
        ),
    }.items():
        (raw / name).parent.mkdir(parents=True, exist_ok=True)
        saved(image, raw / name)
    words = "bids", raw, out, "--template", template, "--space", "MNIInfant+2", *RIGID
    assert "sub-03_space-MNIInfant+2_T1w gets no transform" in run(*words).stderr
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    assert collect_derivatives(out, "03", [space]) == {"transforms": {}}
    points = np.random.default_rng(0).uniform(-10, 10, (20, 3))
    for subject, session in (("01", None), ("02", "a")):
        files = collect_derivatives(out, subject, [space], session_id=session)["transforms"][space]
        # An image goes from T1w to the template as points go the other way.
        for way, matrix in (("forward", np.linalg.inv(move)), ("reverse", move)):
            found = nitransforms.manip.load(files[way], fmt="itk").map(points)
            assert np.allclose(found, nibabel.affines.apply_affine(matrix, points), atol=0.1)
    options = {"template": template, "space": space, "stages": "rigid", "resume": True}
    assert len(claire_py.bids(raw, out, **options)["pairs"]) == len(summary(out)) == 3
    os.remove(files["forward"])
    with open(files["forward"], "w") as file:
        file.write("fMRIPrep's own")
    for cause, folders, more in (
        ("exists", (raw, out), {}),
        ("raw data", (raw, raw), {}),
        ("top of", (raw / "sub-01", out), {}),
        ("--space", (raw, out), {"space": "../x"}),
    ):
        with pytest.raises(claire_py.InputError, match=cause):
            claire_py.bids(*folders, **options | more)
