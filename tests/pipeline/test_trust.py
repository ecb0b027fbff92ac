"""Parts without a counterpart, slight losses and noise; the confidence; and spoiled maps."""

import numpy as np
import pytest
from scipy import ndimage

import claire_py
from claire_py.geometry import move_points
from claire_py.pipeline import rules
from claire_py.pose.evidence import Evidence
from claire_py.pose.proposals import Proposals
from tests.scenes import (
    CAVITY,
    CAVITY_RADIUS,
    PLANE,
    SOLID,
    bent,
    error,
    in_a_skull,
    misses,
    moved,
    noisy,
    organ,
    picture,
    resected,
    shown,
    tissue,
)
from tests.support import (
    ROOT,
    SHARED,
    centred,
    needs_shared,
    report,
    rigid,
    run,
    saved,
    stopped_run,
    voxels,
    world_points,
)

FREE = {"stages": "diffeo", "metric": "lncc", "model": "yielding"}
PIXELS = world_points(PLANE, centred(PLANE, 1.0))
INNER = PIXELS[20:-20:4, 20:-20:4].reshape(-1, 3)
RADIUS = np.linalg.norm(PIXELS - CAVITY, axis=-1)


@pytest.fixture(scope="module")
def resection(tmp_path_factory):
    folder = tmp_path_factory.mktemp("resection")
    images = moved(bent), picture(PLANE, scene=tissue, change=resected)
    files = [saved(image, folder / f"{i}.nii") for i, image in enumerate(images)]
    return files, claire_py.register(*files, stages="diffeo", output=folder / "out")


def test_a_resection_drags_nothing_and_is_given_no_confidence(resection):
    files, result = resection
    rim = PIXELS[(RADIUS > CAVITY_RADIUS) & (RADIUS < CAVITY_RADIUS + 8)]
    forced = claire_py.register(*files, **FREE)
    assert misses(result, bent, rim).mean() < min(0.5, misses(forced, bent, rim).mean() / 3)
    assert result.report["looks_aligned"] and "one image lacks" in forced.report["verdict"]
    place = forced.report["evidence"]["deformation"]["worst_place"]
    assert np.linalg.norm(place - CAVITY) < 1.5 * CAVITY_RADIUS
    sure = result.confidence.get_fdata().reshape(PLANE)
    assert sure[RADIUS < CAVITY_RADIUS - 3].max() < 0.2 < 0.8 < np.median(sure[RADIUS > 45])


def test_a_cavity_that_is_squeezed_out_of_the_moving_image_is_noticed(no_rivals):
    centre = np.array([7.0, -4.0, 2.0])

    def hollow(points, _):
        return organ(points) * (np.linalg.norm(points - centre, axis=-1) > 7)

    result = claire_py.register(picture(), picture(SOLID, np.eye(4), hollow), **FREE)
    assert result.jacobian.get_fdata().max() > 5 and "one image lacks" in result.report["verdict"]
    assert np.linalg.norm(result.report["evidence"]["deformation"]["worst_place"] - centre) < 7


def test_ranks_and_a_resumed_run_discount_it_alike(resection, tmp_path):
    files, result = resection
    stopped_run(files, tmp_path, 1, stages="diffeo")
    words = "--stages", "diffeo", "--resume", "--save", "warp,confidence"
    assert "counterpart" not in run("register", *files, "-o", tmp_path, *words, ranks=2).stderr
    for name in ("warp", "confidence"):
        apart = voxels(tmp_path / f"{name}.nii.gz") - getattr(result, name).get_fdata()
        assert np.abs(apart).mean() < 0.01


def test_the_confidence_is_stored_shown_and_written_in_chunks(resection, tmp_path, in_chunks):
    files, result = resection
    folder, expected = files[0].parent / "out", result.confidence.get_fdata()
    assert "confidence" in (folder / "report.html").read_text("utf-8")
    assert report(folder)["evidence"]["deformation"]["gain"] > 0.3
    np.testing.assert_allclose(claire_py.load(folder).confidence.get_fdata(), expected, atol=1e-5)
    with in_chunks():
        claire_py.load(folder).save(tmp_path, save="confidence")
    np.testing.assert_allclose(voxels(tmp_path / "confidence.nii.gz"), expected, atol=1e-4)


def test_an_old_result_says_that_it_has_no_confidence(tmp_path):
    old = claire_py.load(ROOT / "tests/stored/version6/finished")
    with pytest.raises(claire_py.InputError, match="register again"):
        old.save(tmp_path / "out", save="confidence")
    assert not list(tmp_path.glob("out/*"))


def test_a_tear_is_given_no_confidence(no_rivals):
    def torn(points, _):
        x = points[..., :1]
        return tissue(points - np.sign(x) * (4, 0, 0)) * (np.abs(x[..., 0]) > 4)

    result = claire_py.register(
        picture(PLANE, scene=torn), picture(PLANE, scene=tissue), stages="diffeo"
    )
    sure, away = result.confidence.get_fdata().reshape(PLANE), np.abs(PIXELS[..., 0])
    assert sure[away < 3].mean() < 0.3 and sure[(away > 30) & (away < 80)].mean() > 0.7


@pytest.mark.parametrize("role", ["fixed", "moving"])
def test_a_stripped_organ_does_not_swell_into_the_others_skull(role):
    move, shape = rigid(scale=1.04), (64, 72, 60)
    images = picture(SOLID, move), picture(shape, scene=in_a_skull)
    points = shown(images[0])
    if role == "moving":
        images, points, move = images[::-1], move_points(move, points), np.linalg.inv(move)
    result = claire_py.register(*images)
    assert result.report["metric"] == "lncc" and result.report["looks_aligned"]
    assert error(result, move, points) < 0.3
    if role == "moving":
        depth = np.linalg.norm(world_points(shape, images[0].affine) / (20, 25, 18), axis=-1)
        sure = result.confidence.get_fdata()
        assert sure[(depth > 1.25) & (depth < 1.4)].mean() < 0.1 < 0.7 < sure[depth < 0.8].mean()


@needs_shared
def test_a_real_brain_is_free_to_deform_within_a_templates_head():
    head, mask = (SHARED / f"mni_head/MNI152_T1_2mm{end}.nii.gz" for end in ("", "_brain_mask"))
    result = claire_py.register(head, SHARED / "stripped/IXI162_brain.nii.gz", preset="fast")
    solved = result.report["stages"][-1]
    assert (solved["metric"], solved["smoothing_length"]) == ("lncc", 0)
    warped, inside = result.warped.get_fdata(), voxels(mask) > 0
    carried = warped > 0.3 * np.median(warped[inside])
    assert result.report["looks_aligned"] and (carried & ~inside).sum() < 0.06 * inside.sum()


def test_a_half_is_found_at_another_scale(short_search, monkeypatch):
    for source in ("near", "guessed"):  # So clear a texture would lead these to it too.
        monkeypatch.setattr(Proposals, source, lambda *_: iter([]))
    monkeypatch.setattr(Proposals, "reflections", lambda *_: [])

    def half(points, _):
        return organ(points) * (points[..., 0] > 0)

    move = rigid((0.5, 2.0, -0.4), (6, 0, 1), scale=1 / 1.6)
    piece = picture((84, 90, 84), move, half)
    points = move_points(piece.affine, np.argwhere(piece.get_fdata() > 10)[::31])
    result = claire_py.register(piece, picture(), stages="global,affine")
    assert result.report["looks_aligned"] and error(result, move, points) < 0.3


@pytest.mark.parametrize("loss", [0.0, 0.04])
def test_a_slight_loss_of_area_is_found_in_either_order(loss, no_rivals):
    def swollen(points):
        share = np.exp(-((np.linalg.norm(points, axis=-1, keepdims=True) / 65) ** 4))
        return points * (1 + ((1 - loss) ** -0.5 - 1) * share)

    images = (
        picture(PLANE, scene=tissue),
        picture(PLANE, np.eye(4), lambda x, _: tissue(swollen(x))),
    )
    there, back = (claire_py.register(*images[::way], stages="diffeo") for way in (1, -1))
    core = np.linalg.norm(PIXELS, axis=-1) < 28
    for kept in (there.jacobian.get_fdata(), 1 / back.jacobian.get_fdata()):
        assert abs(1 - kept.reshape(PLANE)[core].mean() - loss) < max(0.002, loss / 4)


def test_the_more_noise_the_smoother_the_map_and_it_still_gains(no_rivals):
    lengths = []
    for deviation in (2, 12, 24):
        fixed = moved(bent, change=noisy(deviation, 1))
        moving = picture(PLANE, None, tissue, 0, noisy(deviation, 2))
        result = claire_py.register(fixed, moving, stages="diffeo")
        lengths.append(result.report["stages"][-1]["smoothing_length"])
        assert misses(result, bent, INNER).mean() < 0.5 and result.report["looks_aligned"]
    assert 0 == lengths[0] < lengths[1] < lengths[2]


def striped(data, _):
    shade = ndimage.gaussian_filter1d(np.random.default_rng(4).normal(size=data.shape[1]), 1.5)
    return data * np.exp(0.3 * shade / shade.std())[:, None]


@pytest.mark.parametrize("way", [1, -1])
def test_stripes_in_one_image_keep_a_map_smooth_and_stripes_in_both_do_not(way, no_rivals):
    shaded = picture(PLANE, None, tissue, 0, striped)
    alone = claire_py.register(*(moved(bent), shaded)[::way], stages="diffeo")
    shared = claire_py.register(moved(bent, change=striped), shaded, stages="diffeo")
    lengths = [one.report["stages"][-1]["smoothing_length"] for one in (alone, shared)]
    assert lengths[0] > 0 == lengths[1] and alone.report["looks_aligned"]
    found = alone.apply_to_points(INNER, inverse=way == 1)
    assert np.linalg.norm(found - bent(INNER), axis=1).mean() < 0.6  # A free map misses by 1.1.


def test_correlation_gets_its_trial_where_no_blocks_tell_the_contrast(no_rivals, monkeypatch):
    monkeypatch.setattr(Evidence, "support", 0.0)
    monkeypatch.setattr(rules, "same_contrast", lambda _: False)
    alike, opposed = (
        claire_py.register(moved(bent), picture(PLANE, None, tissue, 0, change), stages="diffeo")
        for change in (None, lambda data, _: 255 - data)
    )
    assert alike.report["metric"] == "lncc" != opposed.report["metric"]
    assert max(misses(one, bent, INNER).mean() for one in (alike, opposed)) < 0.5


@pytest.mark.parametrize(
    "change, options",
    [
        (noisy(12, 3), {"metric": "lncc", "beta": 0.003, "stages": "diffeo"}),
        (striped, FREE),
        (lambda data, _: np.minimum(data, 255 - 2 * data), FREE),
    ],
    ids=["small beta", "stripes", "wrong metric"],
)
def test_a_spoiled_map_is_doubted_and_the_default_is_not_spoiled(change, options, no_rivals):
    images = picture(PLANE, np.eye(4), tissue), picture(PLANE, None, tissue, 0, change)
    spoiled, usual = (
        claire_py.register(*images, **options),
        claire_py.register(*images, stages="diffeo"),
    )
    assert error(spoiled, np.eye(4), INNER) > 2 * max(0.15, error(usual, np.eye(4), INNER))
    assert (
        spoiled.report["evidence"]["outcome"] == "uncertain"
        and "near (" in spoiled.report["verdict"]
    )
    assert usual.report["looks_aligned"]
