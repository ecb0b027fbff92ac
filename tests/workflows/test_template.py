"""Subjects that deform one anatomy in known, opposite ways, so that it is their mean."""

import shutil
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import claire_py
from claire_py.geometry import FileGrid, move_points
from claire_py.pose.ranking import Pose
from claire_py.workflows.template import rounds
from claire_py.workflows.template.frame import mean_frame
from claire_py.workflows.template.posing import SubjectPose
from claire_py.workflows.template.subjects import stems_of
from tests.scenes import organ, section
from tests.support import (
    apart,
    bend,
    centred,
    phantom,
    refused,
    report,
    rigid,
    run,
    saved,
    voxels,
    world_points,
)

SHAPE = (50, 58, 46)
POINTS = np.random.default_rng(0).uniform(-10, 10, (80, 3))


def to_anatomy(number, points):
    sign = (-1) ** number
    if number < 2:
        return bend(points, 1.2 * sign)
    return move_points(
        rigid(np.array((0, 0.03, 0.05)) * sign, (sign, 0, -sign), 1.06**sign), points
    )


def subject(number, seed=0):
    data = organ(to_anatomy(number, world_points(SHAPE, centred(SHAPE, 1.1))), seed)
    return nibabel.Nifti1Image(np.float32(data * (1 + number / 4)), centred(SHAPE, 1.1))


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    return [saved(subject(number), folder / f"s{number}.nii.gz") for number in range(4)]


@pytest.fixture(scope="module")
def built(scans, tmp_path_factory):
    folder = tmp_path_factory.mktemp("template")
    claire_py.template(scans, folder, rounds=2, threads=2)
    return folder


def test_the_template_is_the_mean_anatomy(built):
    found, truth = (
        voxels(built / "template.nii.gz"),
        organ(world_points(SHAPE, centred(SHAPE, 1.1))),
    )
    assert np.corrcoef(found[truth > 0], truth[truth > 0])[0, 1] > 0.93
    assert found[truth > 0].mean() / truth[truth > 0].mean() == pytest.approx(1.375, rel=0.07)
    results = [claire_py.load(built / f"subjects/s{number}") for number in range(4)]
    mapped = np.array([result.apply_to_points(POINTS, inverse=True) for result in results])
    for number, points in enumerate(mapped):
        assert np.linalg.norm(to_anatomy(number, points) - POINTS, axis=1).mean() < 0.3
    assert np.linalg.norm(mapped.mean(0) - POINTS, axis=1).mean() < 0.1
    assert all(one.report["looks_aligned"] and not one.report["folded_voxels"] for one in results)
    assert not report(built)["warnings"]
    names = {path.name for path in built.iterdir()}
    assert names == {"template.nii.gz", "report.html", "report.json", "subjects", "summary.csv"}


@pytest.mark.parametrize("ranks, count", [(2, 4), (3, 2)])
def test_order_and_groups_of_ranks_change_nothing(ranks, count, scans, built, tmp_path):
    if count < len(scans):
        scans = [saved(section(size), tmp_path / f"s{size + 1}.nii") for size in (0, 1)]
        claire_py.template(scans, built := tmp_path / "alone", rounds=2)
    lines = run("template", *scans[::-1], "-o", tmp_path / "out", "--rounds", 2, ranks=ranks).stdout
    assert f"{count} of {count}, s" in lines and report(tmp_path / "out")["groups"] == 2
    for name, most in (("template.nii.gz", 0.1), ("subjects/s1/warp.nii.gz", 0.01)):
        assert np.abs(voxels(tmp_path / "out" / name) - voxels(built / name)).mean() < most


def test_a_resumed_run_repeats_no_finished_registration(scans, built, tmp_path):
    def stop(news):
        if news.stage == "round 2" and news.text.startswith("2 of"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        claire_py.template(scans, tmp_path, rounds=2, threads=1, progress=stop)
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "checkpoints").iterdir()}
    assert len(kept) == 3 + 4 + 2
    for words, images, options in (
        ("--resume", scans, {}),
        ("set of images", scans[1:], {"resume": True}),
    ):
        with pytest.raises(claire_py.InputError, match=words):
            claire_py.template(images, tmp_path, rounds=2, **options)

    def untouched(news):
        assert kept == {path: path.stat().st_mtime_ns for path in kept}

    claire_py.template(scans, tmp_path, rounds=2, resume=True, progress=untouched)
    assert np.allclose(
        voxels(tmp_path / "template.nii.gz"), voxels(built / "template.nii.gz"), atol=0.5
    )
    heard = []
    assert claire_py.template(
        scans, tmp_path, rounds=2, resume=True, progress=heard.append
    ) == report(tmp_path)
    assert len(heard) == 1


def test_bad_subjects_are_named_and_odd_ones_flagged(built, tmp_path, short_search):
    (tmp_path / "text.nii").write_text("no image")
    images = {
        "flat": nibabel.Nifti1Image(np.ones((40, 40), "f4"), np.eye(4)),
        "stranger": section(0, seed=5),
        "<b>small": section(0, scale=0.8),
        **{f"s{number}": section(number - 2) for number in (1, 2, 3)},
    }
    others = [saved(image, tmp_path / f"{name}.nii") for name, image in images.items()]
    folder = shutil.copytree(built, tmp_path / "out")
    found = claire_py.template([*others, tmp_path / "text.nii"], folder, rounds=1, overwrite=True)
    assert set(found["left_out"]) == {"flat", "stranger", "text"}
    assert sum("is left out" in line for line in found["warnings"]) == 3
    assert {path.name for path in (folder / "subjects").iterdir()} == {"<b>small", "s1", "s2", "s3"}
    assert "size" in found["subjects"][0]["outlier"] and not found["subjects"][2]["outlier"]
    page = (folder / "report.html").read_text()
    assert "&lt;b&gt;small" in page and "<b>" not in page and 'class="outlier"' in page
    assert "stranger" in page and page.count("<img") == 1 + 2 * 4


def test_one_subjects_visits_with_masks_in_one_command(tmp_path):
    """Each visit has a bright artefact of its own, which its mask hides."""
    words, moves = [], [rigid(np.array((0, 0.04, 0.1)) * s, (2 * s, 0, -s)) for s in (1, -1, 0)]
    for number, move in enumerate(moves):
        points = move_points(move, world_points(SHAPE, grid := centred(SHAPE, 1.1)))
        clear = np.linalg.norm(points - 9 * np.eye(3)[number], axis=-1) > 5
        image = nibabel.Nifti1Image(np.float32(np.where(clear, organ(points), 200)), grid)
        mask = saved(nibabel.Nifti1Image(np.uint8(clear), grid), tmp_path / f"mask{number}.nii")
        words += [saved(image, tmp_path / f"visit{number}.nii"), "--mask", mask]
    words += ["-o", out := tmp_path / "out", "--stages", "global,rigid", "--rounds", 2]
    run("template", *words, "--save", "affine,ants")
    found, truth = voxels(out / "template.nii.gz"), organ(world_points(SHAPE, grid))
    assert np.corrcoef(found.ravel(), truth.ravel())[0, 1] > 0.98 and found.max() < 140
    still = claire_py.load(out / "subjects/visit2").affine
    assert apart(still, np.eye(4)) < 0.3
    for number, move in enumerate(moves):
        result = claire_py.load(place := out / f"subjects/visit{number}")
        assert apart(move @ result.affine, still) < 0.2 and result.verdict == "aligned"
        assert np.allclose(np.linalg.svd(result.affine[:3, :3])[1], 1)
        assert (place / "0GenericAffine.mat").exists() and not (place / "warp.nii.gz").exists()
    assert (out / "summary.csv").read_text().count(",aligned,") == 3
    assert "another list of stages" in refused("template", *words[:-4], *words[-2:], "--resume")
    assert "mask of its own" in refused("template", *words[3:], words[0], "--overwrite")


def test_subjects_that_differ_much_get_the_full_grid(tmp_path, monkeypatch):
    images, errors = [section(size) for size in (2, -2)], []
    for least in (0.1, 9):
        monkeypatch.setattr(rounds, "_LEAST_STRAIN", least)
        claire_py.template(images, folder := tmp_path / str(least))
        result = claire_py.load(folder / "subjects/subject1")
        *_, last = (one for one in result.report["stages"][-1]["levels"] if not one["round"])
        assert (max(last["shape"]) > 130) == (least < 1) and not result.report["folded_voxels"]
        points = 4 * POINTS * (1, 1, 0)
        there = [claire_py.load(folder / f"subjects/subject{n}") for n in (1, 2)]
        a, b = (
            bend(one.apply_to_points(points, inverse=True), s)
            for one, s in zip(there, (2, -2), strict=True)
        )
        errors.append(np.linalg.norm(a - b, axis=1).mean())
    assert errors[0] < min(0.3, errors[1])


def test_a_reflection_is_weighed_against_the_template(tmp_path, monkeypatch):
    """What it was worth against one sharp subject says nothing of that."""
    mirror, after = Pose("", np.diag([-1.0, 1, 1, 1]), 1e4, 100, 0.0).stored(), SubjectPose.after
    monkeypatch.setattr(SubjectPose, "after", lambda *given: replace(after(*given), poses=[mirror]))
    found = claire_py.template([section(1), section(-1)], tmp_path, rounds=1)
    assert all(subject["looks_aligned"] for subject in found["subjects"])


def test_planes_on_other_grids(tmp_path):
    images = [
        phantom(
            shape,
            rigid((0, 0, 0), (0, 0, z)) @ centred(shape, size),
            lambda p, s=sign: bend(p * (1, 1, 0), s),
        )
        for shape, size, z, sign in (((90, 96), 0.7, 0, 1.5), ((80, 85), 0.8, 5, -1.5))
    ]
    claire_py.template(images, tmp_path)
    found = nibabel.load(tmp_path / "template.nii.gz")
    truth = phantom(found.shape, found.affine, lambda points: points * (1, 1, 0)).get_fdata()
    assert found.ndim == 2 and np.corrcoef(found.get_fdata().ravel(), truth.ravel())[0, 1] > 0.998


def test_bad_studies_get_one_line_and_leave_nothing(scans, tmp_path):
    plane, out = saved(phantom((30, 30)), tmp_path / "plane.nii"), tmp_path / "out"
    assert "is 2D" in refused("template", *scans, plane, "-o", out, ranks=2)
    for words, images, options in (
        ("two or more", scans[:1], {}),
        ("does not exist", [*scans, "typo.nii"], {}),
        ("2 times", [*scans, scans[0]], {}),
        ("--rounds", scans, {"rounds": 0}),
        ("fewer than two", [scans[0], np.zeros(SHAPE)], {}),
    ):
        with pytest.raises(claire_py.InputError, match=words):
            claire_py.template(images, out, **options)
    assert not out.exists()


def test_files_of_one_name_get_folders_of_their_own():
    files = [
        "d/s1/anat/T1.nii.gz",
        "d/s2/anat/T1.nii.gz",
        "a.b.ome.tif",
        "x.nii",
        "x.png",
        np.eye(3),
    ]
    assert stems_of(files) == ["s1_T1", "s2_T1", "a.b", "x_nii", "x_png", "subject6"]


@given(st.integers(0, 99))
def test_the_frame_owes_nothing_to_the_reference_or_to_a_wrong_header(seed):
    random, grid = np.random.default_rng(seed), FileGrid(SHAPE, centred(SHAPE))
    poses = [rigid(*random.normal(0, 0.05, (2, 3)), scale) for scale in (0.9, 1, 1.1)]
    poses.append(rigid((0, 2, 0)))
    found = []
    for reference in poses[::3]:
        matrices = np.array(poses) @ np.linalg.inv(reference)
        found.append(matrices @ mean_frame(matrices, [grid] * 4, [POINTS] * 4)[0])
    assert np.allclose(*found) and np.allclose(found[0][:3].mean(0), np.eye(4), atol=0.03)
    assert np.mean(np.linalg.svd(found[0][:, :3, :3])[1]) == pytest.approx(1)
