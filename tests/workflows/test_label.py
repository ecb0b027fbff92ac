"""Label fusion, against regions that are known."""

import csv

import nibabel
import numpy as np
import pytest

import claire_py
from claire_py import boxes
from claire_py.workflows.label import fusion
from tests.scenes import section, tissue
from tests.support import bend, report, run, saved, smooth_noise, voxels, world_points


def regions(size, scale=1.0):
    """Bright and dark tissue in each half of what `section` shows."""
    like = section(size)
    points = bend(world_points(like.shape, like.affine), size)
    labels = (1 + (tissue(points) > 60) + 300 * (points[..., 0] > 0)) * (like.get_fdata() > 0)[
        ..., None
    ]
    return nibabel.Nifti1Image(labels[..., 0].astype("i4"), section(size, scale=scale).affine)


def test_the_target_gets_its_own_regions_and_their_sizes(tmp_path, short_search):
    target, words = saved(section(0, scale=0.5), tmp_path / "target.nii"), []
    for name, (size, seed) in {"a": (2, 0), "b": (-2, 0), "stranger": (0, 5)}.items():
        image, labels = section(size, seed, 0.5), regions(size, 0.5)
        words += [
            "--atlas",
            saved(image, tmp_path / f"{name}.nii"),
            saved(labels, tmp_path / f"{name}_l.nii"),
        ]
    atlases, out = list(zip(words[1::3], words[2::3], strict=True)), tmp_path / "out"
    found = claire_py.label(target, atlases, out, threads=1)
    assert found["atlases"][0]["name"] == "stranger" and "is left out" in found["warnings"][0]
    labels, truth = voxels(out / "labels.nii.gz"), regions(0).get_fdata()
    assert np.mean(labels == truth) > 0.97 and labels.dtype == np.int16
    with open(out / "volumes.csv") as file:
        sizes = {int(row["label"]): float(row["area_mm2"]) for row in csv.DictReader(file)}
    assert sizes == {n: pytest.approx(np.sum(truth == n) / 4, rel=0.03) for n in (1, 2, 301, 302)}
    before = report(out / "atlases/a")
    run("label", target, *words, "-o", out, "--resume", ranks=2)
    assert (
        np.array_equal(voxels(out / "labels.nii.gz"), labels)
        and report(out / "atlases/a") == before
    )
    for cause, given, folder in (
        ("no labels", [atlases[0][::-1]], tmp_path / "new"),
        ("does not exist", [(target, "typo.nii")], tmp_path / "new"),
        ("list of atlases", atlases[0], tmp_path / "new"),
        ("--overwrite", atlases, out),
    ):
        with pytest.raises(claire_py.InputError, match=cause):
            claire_py.label(target, given, folder)
    assert not (tmp_path / "new").exists()


def test_an_atlas_that_looks_right_outvotes_two_that_do_not(monkeypatch):
    shape = (24, 30, 28)
    image = np.float32(0.5 + 0.2 * smooth_noise(shape, 1.5))
    truth, left = np.uint8(1 + (image > 0.5)), np.arange(28) < 14

    def atlas(shift, reaches=True):
        own, labels = (np.roll(one, shift, 1) for one in (image, truth))
        own = np.where(reaches, 0.3 + 2 * own, np.float32(np.nan))
        return fusion.CarriedAtlas(own.__getitem__, labels.__getitem__)

    def fused(*atlases):
        return fusion.fused(image.__getitem__, atlases, boxes.whole(shape), shape, truth.dtype)

    atlases = atlas(0, left), atlas(4), atlas(4)
    whole = fused(*atlases)
    assert np.mean((whole == truth)[..., :10]) > 0.97 > 0.8 > np.mean((whole == truth)[..., 18:])
    assert np.mean(fused(atlas(1)) == truth) > 0.98 and not fused(atlases[0])[..., ~left].any()
    monkeypatch.setattr(fusion, "_SIDES", {3: 9})
    assert np.mean(fused(*atlases) != whole) < 1e-3
