import os
import shutil

import nibabel
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import claire_py
from claire_py.results.result import unwrapped
from claire_py.runtime import deputies
from claire_py.runtime.stopping import stop_requested
from claire_py.workflows.motion import film, reference
from tests.series import FILM, film_of, jitter, swaying, tissue_under
from tests.support import bend, centred, phantom, refused, report, run, smooth_noise, voxels

TRUTHS = [swaying(number) for number in range(14)]
STILL = [swaying(0, 0)] * 24


def corrected(frames, folder, **options):
    folder.mkdir(exist_ok=True)
    tifffile.imwrite(folder / "film.tif", frames.clip(0).astype("u2"), photometric="minisblack")
    claire_py.motion(
        folder / "film.tif", folder / "out", deform=True, axes="tyx", spacing=1, **options
    )
    return folder / "out"


@pytest.fixture(scope="module")
def waves(tmp_path_factory):
    return corrected(film_of(TRUTHS), tmp_path_factory.mktemp("film"))


def test_waves_are_taken_out_and_the_mean_shape_is_kept(waves):
    places = tissue_under(waves, TRUTHS)
    assert jitter(places) < 0.15 and jitter(np.array(TRUTHS)) > 1.3
    assert np.abs(places.mean(0) - np.mean(TRUTHS, 0)[:, 10:-10, 10:-10]).mean() < 0.1
    found = report(waves)
    assert found["reference"] is None and found["warnings"] == []
    assert all(
        one["verdict"] == "aligned" and 0.5 < one["deformation_mm"] < 2 for one in found["frames"]
    )
    assert (waves / "motion.tsv").read_text().split("\n")[0].endswith("correlation\tdeformation_mm")
    assert (waves / "report.html").read_text().count('alt="after"') == 2


def test_a_tiff_comes_back_as_a_tiff_and_apply_gives_its_frames(waves):
    frames, same = tifffile.imread(waves / "corrected.tif"), voxels(waves / "corrected.nii.gz")
    assert frames.dtype == "u2" and frames.shape == (14, *FILM)
    assert np.abs(frames - same[:, :, 0].T).max() <= 0.5
    raw = tifffile.imread(waves.with_name("film.tif"))
    assert frames[:, 5:-5, 5:-5].std(0).mean() < 20 < raw.std(0).mean() / 1.5
    carried = claire_py.load(waves / "frames/3").apply(raw[3], axes="yx", interpolation="cubic")
    assert np.abs(carried - frames[3])[5:-5, 5:-5].mean() < 4


def test_a_reference_stays_put(tmp_path):
    frames = film_of(TRUTHS[:6])
    out = corrected(frames, tmp_path, reference=4, save="warp,warped")
    assert np.abs(tissue_under(out, TRUTHS[:6]) - TRUTHS[4][:, 10:-10, 10:-10]).mean() < 0.2
    assert (tifffile.imread(out / "corrected.tif")[4] == frames[4].astype("u2")).all()
    assert voxels(out / "frames/1/warp.nii.gz").shape == (*FILM[::-1], 1, 1, 2)


def flashing(number, tissue):
    y, x = np.indices(tissue.shape)
    cells = np.random.default_rng(0).uniform(5, 90, (12, 2))[
        np.random.default_rng(number).random(12) < 0.3
    ]
    return tissue + sum(
        800 * np.exp(-((((y - a) ** 2 + (x - b) ** 2) / 16) ** 2)) for a, b in cells
    )


def washing_in(number, tissue):
    y, x = np.indices(tissue.shape)
    organ = ndimage.gaussian_filter(1.0 * (np.hypot(y - 30, x - 40) < 18), 1)
    return tissue * (1 + number / 40) + 30 * number * organ


@pytest.mark.parametrize(
    "noise, change",
    [(150, lambda _, tissue: tissue), (10, flashing), (10, washing_in), (0, washing_in)],
)
def test_what_does_not_move_is_not_moved(noise, change, tmp_path):
    out = corrected(film_of(STILL, noise, change), tmp_path)
    assert jitter(tissue_under(out, STILL)) < 0.05 and not report(out)["failed_volumes"]


def test_a_jolt_and_a_jump_that_the_sample_has_missed(tmp_path, monkeypatch, short_search):
    monkeypatch.setattr(reference, "sample_of_frames", lambda _: [0, 1, 2, 3, 4, 9])
    truths = [*STILL[:5], TRUTHS[0], STILL[0] + np.reshape((-7.3, 9.6), (2, 1, 1)), *STILL[:3]]
    frames = film_of(truths)
    frames[7], frames[8] = 0, np.random.default_rng(0).normal(500, 80, FILM)
    out = corrected(frames, tmp_path)
    misses = np.abs(tissue_under(out, truths) - STILL[0][:, 10:-10, 10:-10]).mean((1, 2, 3))
    assert misses.max() < 0.2 and len(report(out)["warnings"]) == 2
    assert (report(out)["blank_volumes"], report(out)["failed_volumes"]) == ([7], [8])
    assert claire_py.load(out / "frames/8").verdict == "failed"
    assert np.allclose(np.array(report(out)["matrices"])[6, :2, 3], (9.6, -7.3), atol=0.2)
    with pytest.raises(claire_py.InputError, match="cannot stay put"):
        corrected(frames, tmp_path / "other", reference=7)
    assert not (tmp_path / "other/out").exists()


def test_pure_noise_is_not_called_aligned(tmp_path):
    out = corrected(np.random.default_rng(0).normal(500, 80, (8, *FILM)), tmp_path)
    assert "aligned" not in {one["verdict"] for one in report(out)["frames"]}


def test_colours_go_along_and_holes_hold_nothing_back(tmp_path):
    frames = (film_of(TRUTHS[:4], 2)[..., None] * (0.1, 0.3, 0.2)).astype("u1")
    tifffile.imwrite(tmp_path / "a.tif", frames, photometric="rgb", metadata={"axes": "TYXS"})
    claire_py.motion(tmp_path / "a.tif", tmp_path / "rgb", deform=True, channel=1)
    found = tifffile.imread(tmp_path / "rgb/corrected.tif")
    assert found.shape == frames.shape and found[:, 5:-5, 5:-5].std(0).mean() < 1
    (holed := film_of(TRUTHS[:4]))[:, 30:40, 40:55] = np.nan
    claire_py.motion(holed, tmp_path / "nan", deform=True, axes="tyx")
    assert np.nanmean(voxels(tmp_path / "nan/corrected.nii.gz")[5:-5, 5:-5].std(-1)) < 19


@pytest.mark.parametrize("size, solved", [(0.8, False), (4.0, True)])
def test_volumes_that_breathe(size, solved, tmp_path, no_rivals):
    depths = size * np.array([0, 1, -1])
    volumes = [
        phantom(move=lambda points, d=depth: bend(points, d)).get_fdata() for depth in depths
    ]
    claire_py.motion(
        nibabel.Nifti1Image(np.stack(volumes, -1), centred((32, 36, 28))), tmp_path, deform=True
    )
    points = np.random.default_rng(0).uniform(-10, 10, (50, 3))
    results = [claire_py.load(tmp_path / f"frames/{n}") for n in range(3)]
    ends = np.array([one.apply_to_points(points, inverse=True) for one in results])
    places = np.array(list(map(bend, ends, depths)))
    assert np.linalg.norm(places - places.mean(0), axis=-1).mean() < 0.15 * size
    assert np.linalg.norm(ends.mean(0) - points, axis=-1).mean() < 0.15 * size
    assert (len(unwrapped(results[1]).mapping.flows) > 1) == solved
    assert not (tmp_path / "corrected.tif").exists()


def test_a_small_organ_that_beats_in_a_still_body(tmp_path, no_rivals):
    (x, y, z), body = np.indices((96, 96, 24)), np.tanh(smooth_noise((96, 96, 24), 2.5))
    beat = 6 * np.exp(-((x - 60) ** 2 + (y - 40) ** 2) / 98)
    volumes = ndimage.map_coordinates(body, [x + beat, y, z], mode="nearest"), body
    claire_py.motion(np.stack(volumes, -1), tmp_path, deform=True, reference=0, axes="xyzt")
    ends = claire_py.load(tmp_path / "frames/1").apply_to_points([[60, 40, 12]], inverse=True)
    assert np.linalg.norm(ends - (66, 40, 12)) < 1.5


def test_ranks_give_the_same_film(waves, tmp_path):
    words = "motion", waves.with_name("film.tif"), "--deform", "--axes", "tyx", "--spacing", 1
    run(*words, "-o", tmp_path, ranks=3)
    assert np.abs(tissue_under(tmp_path, TRUTHS) - tissue_under(waves, TRUTHS)).max() < 0.01
    assert (
        np.abs(
            tifffile.imread(tmp_path / "corrected.tif")
            - 1.0 * tifffile.imread(waves / "corrected.tif")
        ).max()
        <= 1
    )


def test_a_deputy_works_and_its_end_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(deputies, "_WORTH_STARTING", -1)
    crew = deputies.Deputies(film.__name__, 1)
    try:
        task = crew.lanes_for(
            os.readlink if os.path.exists("/proc/self") else pytest.skip("no /proc")
        )
        while (other := task(1, "/proc/self")) == str(os.getpid()):
            pass
        assert crew.peak and task(0, "/proc/self") == str(os.getpid())
        with pytest.raises(FileNotFoundError):
            task(1, str(tmp_path / "none"))
        assert task(1, "/proc/self") == str(os.getpid()) != other
    finally:
        crew.dismiss()


def test_a_stopped_run_goes_on(waves, tmp_path, monkeypatch):
    source, done, corrected_ = waves.with_name("film.tif"), [], film.FrameFitter.corrected
    options = {"deform": True, "axes": "tyx", "spacing": 1, "threads": 1}

    def counted(self, item):
        done.extend([] if isinstance(item, film.CorrectedFrame) else [item[0]])
        if len(done) == 5:
            stop_requested.set()
        return corrected_(self, item)

    monkeypatch.setattr(film.FrameFitter, "corrected", counted)
    with pytest.raises(claire_py.ClaireError, match="--resume"):
        claire_py.motion(source, tmp_path, **options)
    with pytest.raises(claire_py.InputError, match="another --reference"):
        claire_py.motion(source, tmp_path, resume=True, reference=1, **options)
    monkeypatch.setattr(film, "build_reference", None)
    done.append(None)
    matrices = claire_py.motion(source, tmp_path, resume=True, **options)
    assert done == [*range(5), None, *range(5, 14)]
    assert (voxels(tmp_path / "corrected.nii.gz") == voxels(waves / "corrected.nii.gz")).all()
    assert sorted(os.listdir(tmp_path)) == sorted(os.listdir(waves))
    assert (claire_py.motion(source, tmp_path, resume=True, **options) == matrices).all()


def test_a_rigid_run_replaces_a_films_files_and_no_others(waves, tmp_path):
    out = shutil.copytree(waves, tmp_path / "out")
    (out / "frames/2/notes.txt").write_text("mine")
    claire_py.motion(film_of(STILL[:2]), out, axes="tyx", overwrite=True)
    assert sorted(map(str, (path.relative_to(out) for path in out.rglob("*.*")))) == [
        "corrected.nii.gz",
        "frames/2/notes.txt",
        "motion.tsv",
        "report.html",
        "report.json",
    ]


def test_bad_input_gets_one_line_and_leaves_nothing(waves, tmp_path):
    out, whole = tmp_path / "out", (waves / "corrected.nii.gz").read_bytes()
    (tmp_path / "cut.nii.gz").write_bytes(whole[: -len(whole) // 20])
    assert "damaged" in refused("motion", tmp_path / "cut.nii.gz", "--deform", "-o", out, ranks=2)
    assert "belongs to --deform" in refused(
        "motion", waves / "corrected.tif", "--resume", "-o", out
    )
    with pytest.raises(claire_py.InputError, match="constant"):
        claire_py.motion(np.ones((3, 30, 30)), out, deform=True, axes="tyx")
    with pytest.raises(claire_py.InputError, match="each of its planes"):
        claire_py.motion(np.stack([film_of(STILL[:3])] * 2, 1), out, deform=True, axes="tzyx")
    assert not out.exists()
    with pytest.raises(claire_py.InputError, match="is an input"):
        claire_py.motion(waves / "corrected.tif", waves, deform=True, overwrite=True)
