"""A pair that does not fit: its coarse copies, and the tiles that refine the map."""

import json
import re

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import zarr
from hypothesis import given
from hypothesis import strategies as st

import claire_py
from claire_py import boxes
from claire_py.fields.volume import Volume
from claire_py.geometry import Grid
from claire_py.io.reading import open_image
from claire_py.large.blending import BlendedVelocity, DetailWriter, TileStore
from claire_py.large.reducing import reduced
from claire_py.large.scratch import Scratch
from claire_py.large.tiling import Tiling
from claire_py.maps.deformation import VelocityMap
from claire_py.maps.mapping import Mapping, jacobian
from claire_py.runtime.stopping import stop_requested
from claire_py.runtime.world import ALONE
from claire_py.solver.memory import Footprint
from tests.results.test_page import Page
from tests.scenes import tissue
from tests.support import centred, python, refused, report, run, saved, voxels, world_points

SHAPE, DEAR = (330, 340), 40_000
POINTS = np.random.default_rng(0).uniform(-100, 100, (500, 3)) * (1, 1, 0)


def rippled(points):
    """A long wave, and one that is too short for the coarse grid."""
    across = points[..., [1, 0, 2]]
    return points + (4 * np.sin(across / 45) + 1.2 * np.sin(across / 4.5)) * (1, 1, 0)


def error(result):
    found = result.apply_to_points(POINTS, inverse=True)
    return np.linalg.norm(found - rippled(POINTS), axis=1).mean()


@pytest.fixture(scope="module")
def sections(tmp_path_factory):
    folder, points = tmp_path_factory.mktemp("sections"), world_points(SHAPE, centred(SHAPE, 1.0))
    files = []
    for name, places in (("fixed", rippled(points)), ("moving", points)):
        data = tissue(places) * (np.linalg.norm(places, axis=-1) < 155)
        image = nibabel.Nifti1Image(np.float32(data[..., 0]), centred(SHAPE, 1.0))
        files.append(saved(image, folder / f"{name}.nii"))
    return files


@pytest.fixture(scope="module")
def cramped():
    """Make every voxel so dear that these small images do not fit."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("claire_py.solver.memory._SYMMETRIC", Footprint(DEAR, 200))
        yield {"memory": "1200M"}


@pytest.fixture(scope="module")
def tiled(sections, cramped, tmp_path_factory):
    folder, heard = tmp_path_factory.mktemp("tiled"), []
    result = claire_py.register(*sections, output=folder, progress=heard.append, **cramped)
    return folder, result, [news.text for news in heard]


@given(st.tuples(st.sampled_from([1, 30, 57]), *[st.integers(20, 90)] * 2), st.integers(1, 30))
def test_the_tiles_weights_add_up_to_one(shape, share):
    lattice = Grid(shape, np.eye(4))
    tiling = Tiling.over(lattice, boxes.whole(shape), 8 * lattice.size / share)
    total = np.zeros(tiling.grid.shape)
    for tile, support in enumerate(tiling.supports):
        total[support] += tiling.weights(tile)
        assert boxes.common(support, tiling.window(tile)) == support
        assert tile in tiling.touching(support)
    first = np.rint(-tiling.grid.affine[:3, 3])
    np.testing.assert_allclose(total[boxes.box_of(first, first + shape)], 1, atol=1e-6)


def test_tiles_find_what_the_coarse_grid_cannot(sections, cramped, tiled, monkeypatch):
    folder, result, heard = tiled
    found = report(folder)
    said = re.search(r"the map is found on (.*)", "\n".join(heard))[1]
    assert sorted(map(int, re.findall(r"\d+", said))) == sorted(found["coarse_shape"])[1:]
    assert found["stages"][-1]["solved"] >= 8 and found["looks_aligned"]
    assert not list(folder.glob(".*"))
    page = Page(folder / "report.html")
    fixed, warped = (page.pictures(name)[-1] for name in ("fixed", "after"))
    assert fixed.shape == (256, 256) and np.corrcoef(fixed.ravel(), warped.ravel())[0, 1] > 0.98
    back = result.apply(sections[0], inverse=True).get_fdata()
    assert np.allclose(result.inverse_warped.get_fdata(), back, atol=0.05)
    monkeypatch.setattr("claire_py.pipeline.tiles.can_refine", lambda *_: False)
    assert error(result) < 0.5 * error(claire_py.register(*sections, **cramped))
    assert error(claire_py.load(folder)) == pytest.approx(error(result), abs=1e-4)


def test_other_programs_find_the_same_map_in_its_files(sections, tiled):
    folder, result, _ = tiled
    there, back = (
        sitk.DisplacementFieldTransform(sitk.ReadImage(folder / name, sitk.sitkVectorFloat64))
        for name in ("warp.nii.gz", "inverse_warp.nii.gz")
    )
    fixed, moving = map(sitk.ReadImage, sections)
    theirs = sitk.GetArrayFromImage(sitk.Resample(moving, fixed, there)).T
    for ours in (voxels(folder / "warped.nii.gz"), result.apply(sections[1]).get_fdata()):
        np.testing.assert_allclose(ours, theirs, atol=0.05)
    points = -POINTS[:, :2]
    moved = np.array([there.TransformPoint(point) for point in points])
    np.testing.assert_allclose(
        -result.apply_to_points(POINTS, inverse=True)[:, :2], moved, atol=0.05
    )
    assert np.abs([back.TransformPoint(point) for point in moved] - points).mean() < 0.03
    det = voxels(folder / "jacobian.nii.gz")
    assert det.min() == pytest.approx(report(folder)["det_min"], abs=1e-3) and det.min() > 0


def test_a_tiled_result_is_saved_scored_and_refined_like_any_other(sections, tiled, tmp_path):
    folder, result, _ = tiled
    result.save(tmp_path / "copy", save="affine")
    assert error(claire_py.load(tmp_path / "copy")) == pytest.approx(error(result), abs=1e-4)
    assert json.loads(run("evaluate", tmp_path / "copy").stdout)["folded_voxels"] == 0
    assert error(claire_py.register(*sections, initial=folder)) < 0.25


def test_a_stopped_run_solves_only_the_tiles_that_remain(sections, cramped, tiled, tmp_path):
    def stop(news):
        if news.text.startswith("3 of"):
            stop_requested.set()

    with pytest.raises(claire_py.ClaireError, match="after 3 tiles"):
        claire_py.register(*sections, output=tmp_path, progress=stop, **cramped)
    heard = []
    result = claire_py.register(
        *sections, output=tmp_path, resume=True, progress=heard.append, memory="8G"
    )
    assert next(news.text for news in heard if "tiles are done" in news.text).startswith("4 of")
    assert error(result) == pytest.approx(error(tiled[1]), abs=0.01)
    assert "complete already" in run("register", *sections, "-o", tmp_path, "--resume").stdout


def test_masks_and_other_options_go_along(sections, cramped, tiled):
    moving = nibabel.load(sections[1])
    data, inside = moving.get_fdata(), np.ones(SHAPE, "u1")
    data[150:190, 150:190], inside[148:192, 148:192] = data[100:140, 100:140], 0
    spoiled, mask = (nibabel.Nifti1Image(one, moving.affine) for one in (data, inside))
    masked = claire_py.register(sections[0], spoiled, moving_mask=mask, **cramped)
    assert error(masked) < 1.5 * error(tiled[1])
    for options, warned in (({"preset": "fast"}, False), ({"also": [sections]}, True)):
        result = claire_py.register(*sections, **options, **cramped)
        assert error(result) < 1.3 and not result.report["folded_voxels"]
        assert warned == any("only the detail" in line for line in result.report["warnings"])
    bounded = claire_py.register(*sections, det_bound=0.75, **cramped).report
    assert bounded["det_min"] > 0.7 and bounded["det_max"] < 1.4


def test_a_blend_that_would_fold_is_slowed_down(tmp_path):
    lattice, scratch = Grid((1, 80, 80), np.eye(4)), Scratch(tmp_path, ALONE)
    store = TileStore(tiling := Tiling.over(lattice, boxes.whole(lattice.shape), 5000), scratch)
    for tile in range(count := len(tiling.supports)):  # Neighbours run into each other.
        speed = np.array([0, 0, 9.0 * (-1) ** tile], "f4").reshape(3, 1, 1, 1)
        store.keep(tile, speed * np.ones(tiling.shape, "f4"))
    still = VelocityMap(Volume(lattice, ALONE, np.zeros((3, *lattice.shape), "f4")), 1.0, False)
    details = DetailWriter(tiling.grid, still, lattice, scratch)
    assert count > 1 and details.write(BlendedVelocity(store, np.full(count, 9.0)), 0.3)[0] > 0
    warp = Mapping(ALONE, lattice, np.eye(4), (details.map,)).warp(lattice)
    low, high = jacobian(warp).range()
    assert low >= 0.3 and high <= 1 / 0.3 and np.abs(warp.local).max() > 5


@pytest.mark.parametrize("stored", ["means", "corners", "another image"])
def test_a_stored_level_is_read_if_it_shows_the_image(tmp_path, stored):
    data = np.float32(tissue(world_points((96, 96, 96), centred((96, 96, 96), 0.5))))
    halved = {
        "means": data.reshape(48, 2, 48, 2, 48, 2).mean((1, 3, 5)),
        "corners": data[::2, ::2, ::2],
        "another image": data[::-2, ::2, ::2],
    }[stored]
    group, datasets = zarr.open_group(path := tmp_path / "a.ome.zarr", mode="w"), []
    for level, values in enumerate((data, halved)):
        group.create_array(str(level), data=values.copy(), chunks=(32,) * 3)
        scale = [{"type": "scale", "scale": [2.0**level] * 3}]
        datasets.append({"path": str(level), "coordinateTransformations": scale})
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"]
    group.attrs["ome"] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": datasets}]}
    small, level = reduced(open_image(path, ALONE, in_chunks=True), (24,) * 3, ALONE)
    assert level == (None if stored == "another image" else (48,) * 3)
    means = data.reshape(24, 4, 24, 4, 24, 4).mean((1, 3, 5))
    off = np.abs(small.read_box(boxes.whole((24,) * 3), 0).T - means).mean()
    assert off < (0.6 if stored == "corners" else 1e-4)


@pytest.fixture(scope="module")
def volumes(tmp_path_factory):
    folder, shape = tmp_path_factory.mktemp("volumes"), (104, 100, 96)
    points = world_points(shape, affine := centred(shape, 1.0))
    for name, places in (("fixed", rippled(points / 0.9) * 0.9), ("moving", points)):
        data = tissue(places) * (np.linalg.norm(places, axis=-1) < 44)
        saved(nibabel.Nifti1Image(np.uint16(100 * data), affine), folder / f"{name}.nii")
    return folder / "fixed.nii", folder / "moving.nii"


def test_a_cap_that_is_too_small_names_one_that_holds(volumes, tmp_path):
    line = refused("register", *volumes, "-o", tmp_path / "out", "--memory", "300M")
    assert not list(tmp_path.iterdir())
    least = int(re.search(r"at least (\d+)M", line)[1])
    run("register", *volumes, "-o", tmp_path / "out", "--memory", f"{least}M")
    found = report(tmp_path / "out")
    assert found["looks_aligned"] and found["peak_memory_bytes"] < least << 20


CRAMPED = f"""
from claire_py.cli.main import main
from claire_py.solver import memory
memory._SYMMETRIC = memory.Footprint({DEAR}, 200)
main()
"""


def run_cramped(sections, folder, ranks):
    words = "register", *sections, "--memory", "1200M", "--format", "h5", "-o", folder
    python("-c", CRAMPED, *words, ranks=ranks)
    assert report(folder)["stages"][-1]["solved"] >= 8 and not report(folder)["folded_voxels"]
    result = claire_py.load(folder)
    assert error(result) < 0.2
    np.testing.assert_allclose(result.warped.dataobj, result.apply(sections[1]).dataobj, atol=0.05)


def test_ranks_share_the_tiles(sections, tmp_path):
    run_cramped(sections, tmp_path, 2)


def test_hosts_share_the_tiles(hosts, sections, tmp_path):
    run_cramped(sections, tmp_path, hosts)
