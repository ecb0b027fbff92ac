import csv
import re
import shutil

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

import claire_py
from claire_py.geometry import move_points
from claire_py.runtime.stopping import stop_requested
from claire_py.workflows.stack import build, links, volume
from tests.series import PLACES, Mounted, specimen
from tests.support import (
    SHARED,
    needs_shared,
    refused,
    report,
    rigid,
    run,
    saved,
    smooth_noise,
    voxels,
)

NUMBERS = [n for n in range(24) if n != 20]
TORN, BLANK, FACE_DOWN, MISPLACED = 4, 8, 11, 15
SIZES = {"spacing": "10um", "thickness": "30um"}
WORDS = "--spacing", "10um", "--thickness", "30um"


def cut(folder, numbers, **options):
    folder.mkdir(exist_ok=True)
    mounted = {n: Mounted(n, **options) for n in numbers}
    return mounted, [one.saved(folder / f"s{n}.png") for n, one in mounted.items()]


def colours(path):
    return voxels(path).T.copy().view("u1").reshape(*nibabel.load(path).shape[::-1], 3)


@pytest.fixture(scope="module")
def spoiled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sections")
    mounted = cut(folder, NUMBERS)[0]
    mounted[TORN].saved(
        folder / f"s{TORN}.png", lambda one: one * (np.arange(len(one)) < 44)[:, None]
    )
    mounted[BLANK].saved(folder / f"s{BLANK}.png", lambda one: 0 * one)
    (mounted := mounted | {FACE_DOWN: Mounted(FACE_DOWN, face_down=True)})[FACE_DOWN].saved(
        folder / f"s{FACE_DOWN}.png"
    )
    Mounted(1).saved(folder / f"s{MISPLACED}.png")
    found = claire_py.stack(sorted(folder.iterdir()), folder / "out", **SIZES)
    return mounted, folder, found


def test_sections_are_put_together_and_the_spoiled_are_named(spoiled):
    mounted, folder, found = spoiled
    said = {one["plane"]: one["reason"] for one in found["sections"] if one["reason"]}
    assert said.keys() == {TORN, BLANK, MISPLACED} and found["gaps"] == [20]
    assert (
        "torn" in said[TORN]
        and "blank" in said[BLANK]
        and re.search("near s[012]$", said[MISPLACED])
    )
    assert [one["plane"] for one in found["sections"] if one["mirrored"]] == [FACE_DOWN]
    assert len(found["warnings"]) == 4 and "20 of the 23" in found["verdict"]
    sound = [n for n in NUMBERS if n not in said]
    ends = np.array(
        [mounted[n].in_volume(folder / f"out/sections/s{n}", PLACES, 0.01) for n in sound]
    )
    assert np.allclose(ends[..., 2].T, 0.03 * np.array(sound))
    apart = np.linalg.norm(np.diff(ends[..., :2], axis=0), axis=-1).mean(1) / 0.01
    assert apart.mean() < 0.3 and apart.max() < 0.6
    verdicts = [claire_py.load(folder / f"out/sections/s{n}").verdict for n in (0, TORN, BLANK)]
    assert verdicts == ["aligned", "uncertain", "failed"]


def test_the_volume_is_in_colour_and_apply_gives_its_planes(spoiled, tmp_path):
    folder = spoiled[1]
    image, planes = nibabel.load(path := folder / "out/volume.nii.gz"), colours(path)
    assert np.allclose(image.affine, np.diag([-0.01, -0.01, 0.03, 1]), atol=1e-6)
    assert np.flatnonzero((planes[..., 1] < 200).mean((1, 2)) < 0.01).tolist() == [
        BLANK,
        MISPLACED,
        20,
    ]
    for n in (3, FACE_DOWN):
        claire_py.apply(folder / f"out/sections/s{n}", folder / f"s{n}.png", tmp_path / f"{n}.png")
        assert np.abs(np.asarray(Image.open(tmp_path / f"{n}.png"), int) - planes[n]).mean() < 0.5
        assert claire_py.load(folder / f"out/sections/s{n}").report["folded_voxels"] == 0
    assert np.allclose(np.median(voxels(folder / "out/sections/s3/jacobian.nii.gz")), 1, atol=0.1)
    rows = list(csv.DictReader((folder / "out/summary.csv").read_text().splitlines()))
    assert [row["name"] for row in rows] == [f"s{n}" for n in NUMBERS]
    page = (folder / "out/report.html").read_text()
    assert page.count('alt="before"') == 2 and page.index("<strong>s8<") < page.index("<strong>s0<")


def test_a_picture_of_something_else_guides_no_other(tmp_path):
    sections = [Mounted(n).density for n in range(10)]
    sections[4] = np.pad(0.6 + 0.5 * np.tanh(smooth_noise((36, 56), 2)), 12)
    found = claire_py.stack(sections, tmp_path, save="result")["sections"]
    assert [at for at, one in enumerate(found) if one["verdict"] != "aligned"] == [4]
    assert "like its neighbours" in found[4]["reason"]


@pytest.mark.parametrize("bend", [0, 0.6])
def test_a_cone_stays_a_cone(bend, tmp_path):
    mounted, files = cut(tmp_path / "in", range(14), bend=bend, growth=0.04)
    claire_py.stack(files, tmp_path / "out", save="result")
    for n, one in mounted.items():
        places = PLACES * (1 + 0.04 * n)
        ends = one.in_volume(tmp_path / f"out/sections/s{n}", places)[:, :2]
        area = np.sqrt(np.linalg.det(np.cov(ends.T)) / np.linalg.det(np.cov(places.T)))
        assert area == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("ranks, thickness", [(1, ()), (2, ("--thickness", 2))])
def test_a_volume_of_another_contrast_holds_a_leaning_body(ranks, thickness, tmp_path):
    """The sections do not show that it leans, nor where it lies."""
    mounted, files = cut(tmp_path / "in", range(0, 32, 2))
    x, y, z = np.indices((80, 80, 24)) - np.reshape((40, 40, 4), (3, 1, 1, 1))
    planes = [specimen(x[..., k] - 0.3 * z[..., k], 1.0 * y[..., k], 2 * k - 8) for k in range(24)]
    data = np.abs(np.sin(4 * np.dstack(planes))) * ((z >= 0) & (z < 16))
    affine = rigid((1.9, -0.1, 0.5), (9, 4, -7)) @ np.diag([1, 1, 2, 1])
    holder = saved(nibabel.Nifti1Image(data.astype("f4"), affine), tmp_path / "mri.nii")
    words = "--volume", holder, "--spacing", 1, *thickness
    run("stack", *files, "-o", tmp_path / "out", *words, ranks=ranks)
    found = report(tmp_path / "out")
    assert found["warnings"] == [] and found["thickness_mm"] == pytest.approx(2, rel=0.05)
    for k, (n, one) in enumerate(mounted.items()):
        truth = move_points(affine, np.c_[PLACES + np.array((40 + 0.3 * k, 40)), [k + 4] * 40])
        ends = one.in_volume(tmp_path / f"out/sections/s{n}", PLACES)
        assert np.linalg.norm(ends - truth, axis=1).mean() < 1
    result = tmp_path / "out/sections/s14"
    for det in (voxels(result / "jacobian.nii.gz"), claire_py.load(result).jacobian.get_fdata()):
        assert np.median(det) == pytest.approx(1, abs=0.1)
    assert claire_py.evaluate(result)["det_min"] > 0.5
    axes = nibabel.load(tmp_path / "out/volume.nii.gz").affine[:3, :3]
    assert np.allclose(axes.T @ axes, np.diag((axes**2).sum(0)), atol=1e-4)


def test_a_volume_of_something_else_is_named(tmp_path, short_search):
    files = cut(tmp_path / "in", range(8))[1]
    noise = np.random.default_rng(0).random((40, 40, 30), np.float32)
    found = claire_py.stack(files, tmp_path / "out", volume=noise, spacing=1, thickness=2)
    assert found["volume_verdict"] != "aligned" and "in the volume" in found["verdict"]
    assert any(text.startswith("the volume is") for text in found["warnings"])


def test_large_slides_keep_their_resolution_in_their_results(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "LONGEST_SIDE", 150)
    monkeypatch.setattr(volume, "LONGEST_SIDE", 150)
    monkeypatch.setattr("claire_py.workflows.stack.sections._MOST_PIXELS", 7000)
    mounted, files = cut(tmp_path / "in", range(3), finer=3)
    claire_py.stack(files, tmp_path / "out", thickness=5)
    small, result = nibabel.load(tmp_path / "out/volume.nii.gz"), tmp_path / "out/sections/s1"
    assert {path.name for path in result.iterdir()} == {"result.h5", "affine.txt", "report.json"}
    assert max(small.shape) <= 150 < max(claire_py.apply(result, files[1]).shape)
    ends = [
        claire_py.load(tmp_path / f"out/sections/s{n}").apply_to_points(
            np.c_[-3 * one.pixels_of(PLACES) - 1, np.zeros(40)]
        )
        for n, one in mounted.items()
    ]
    assert np.linalg.norm(np.diff(ends, axis=0)[..., :2], axis=-1).mean() < 1.5
    x, y, z = np.rint(move_points(np.linalg.inv(small.affine), ends[1])).astype(int).T
    assert (z == 1).all() and (colours(tmp_path / "out/volume.nii.gz")[z, y, x, 1] < 215).all()


def test_one_file_of_slices_with_channels(tmp_path):
    planes = [np.pad(Mounted(n).density, (0, 12))[:80, :80] for n in range(4)]
    data = (np.array(planes)[:, None] * np.reshape((3000, 500), (2, 1, 1))).astype("u2")
    metadata = {"axes": "ZCYX", "spacing": 4, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, resolution=(1, 1), metadata=metadata)
    assert "--channel" in refused("stack", tmp_path / "a.tif", "-o", tmp_path / "out")
    found = claire_py.stack(tmp_path / "a.tif", tmp_path / "out", channel=1)
    data = voxels(tmp_path / "out/volume.nii.gz")
    assert data.dtype == "u2" and data.shape[2:] == (4, 2) and found["warnings"] == []
    assert found["thickness_mm"] == pytest.approx(0.004)
    assert np.corrcoef(data[:, :, 0, 0].ravel(), data[:, :, 3, 1].ravel())[0, 1] > 0.95


def test_ranks_and_processes_give_the_same_volume(spoiled, tmp_path):
    folder = spoiled[1]
    for name, words, ranks in (("ranks", (), 3), ("threads", ("--threads", 2), 1)):
        run("stack", folder, "-o", tmp_path / name, *WORDS, "--save", "result", *words, ranks=ranks)
        assert (
            colours(tmp_path / name / "volume.nii.gz") == colours(folder / "out/volume.nii.gz")
        ).all()


def test_a_stopped_run_goes_on(tmp_path, monkeypatch):
    files, out = cut(tmp_path / "in", range(7))[1], tmp_path / "out"
    claire_py.stack(files, tmp_path / "whole")
    with pytest.raises(claire_py.ClaireError, match="--resume"):
        claire_py.stack(
            files, out, progress=lambda news: news.stage == "round" and stop_requested.set()
        )
    with pytest.raises(claire_py.InputError, match="unfinished"):
        claire_py.stack(files, out)
    with pytest.raises(claire_py.InputError, match="another set of sections"):
        claire_py.stack(files[1:], out, resume=True)
    monkeypatch.setattr(links, "_both_sides", None)
    claire_py.stack(files, out, resume=True)
    assert (voxels(out / "volume.nii.gz") == voxels(tmp_path / "whole/volume.nii.gz")).all()
    assert sorted(path.name for path in out.iterdir()) == sorted(
        p.name for p in (tmp_path / "whole").iterdir()
    )
    assert claire_py.stack(files, out, resume=True)["seconds"] == report(out)["seconds"]


def test_only_its_own_files_are_replaced(spoiled, tmp_path):
    out, files = (
        shutil.copytree(spoiled[1] / "out", tmp_path / "out"),
        cut(tmp_path / "in", range(2))[1],
    )
    (out / "sections/s5/cells.csv").write_text("x,y\n")
    claire_py.stack(files, out, overwrite=True)
    assert sorted(path.name for path in (out / "sections").iterdir()) == ["s0", "s1", "s5"]
    assert [path.name for path in (out / "sections/s5").iterdir()] == ["cells.csv"]
    with pytest.raises(claire_py.InputError, match="is an input"):
        claire_py.stack(files, out, volume=out / "volume.nii.gz", overwrite=True)


def test_a_name_stays_text(tmp_path):
    files = [Mounted(n).saved(tmp_path / f"=<b>{n}.png") for n in range(2)]
    claire_py.stack(files, tmp_path / "out")
    assert "<b>" not in (tmp_path / "out/report.html").read_text()
    assert "\n=" not in (tmp_path / "out/summary.csv").read_text()


def test_bad_input_gets_one_line_and_leaves_nothing(pair, tmp_path):
    files, out = cut(tmp_path / "in", range(3))[1], tmp_path / "out"
    (broken := tmp_path / "s9.png").write_bytes(files[0].read_bytes()[:900])
    Image.new("L", (40, 40), 9).save(flat := tmp_path / "flat.png")
    assert "damaged" in refused("stack", *files, broken, "-o", out, ranks=2)
    for words, sections, options in (
        ("two or more", files[:1], {}),
        ("is 3D", [*files, pair[0]], {}),
        ("does not exist", [*files, tmp_path / "none.png"], {}),
        ("given 2 times", files + files[:1], {}),
        ("fewer than two", [files[0], flat], {}),
        ("is 2D", files, {"volume": files[0]}),
        ("one length", files, {"thickness": "-3um"}),
        ("one length", files, {"thickness": "1,2"}),
    ):
        with pytest.raises(claire_py.InputError, match=words):
            claire_py.stack(sections, out, **options)
    assert not out.exists()


@needs_shared
def test_real_sections_are_all_face_up_and_their_cuts_are_smooth(tmp_path):
    files = sorted((SHARED / "nissl").glob("*.jpg"))[68:84]
    found = claire_py.stack(files, tmp_path, save="result", spacing="58.88um", thickness="20um")
    assert found["warnings"] == []
    planes = colours(tmp_path / "volume.nii.gz")[..., 1].reshape(len(files), -1)
    assert np.diag(np.corrcoef(planes), 1).mean() > 0.95
