"""Stacks and films give on a GPU what they give on the CPU."""

import nibabel
import numpy as np

import claire_py
from tests.series import PLACES, Mounted, film_of, specimen, swaying
from tests.support import bend, centred, phantom, report, voxels


def test_a_film(where, tmp_path):
    frames = film_of([swaying(number) for number in range(3)])
    for device in ("cpu", "cuda"):
        claire_py.motion(
            frames,
            tmp_path / device,
            deform=True,
            axes="tyx",
            reference=1,
            device=device,
            save="warped",
        )
    assert report(tmp_path / "cuda")["device"] == "cuda"
    for name in ("corrected.nii.gz", "frames/2/warped.nii.gz"):
        assert (
            np.abs(voxels(tmp_path / "cpu" / name) - voxels(tmp_path / "cuda" / name)).mean() < 0.1
        )


def test_a_stack_in_a_volume(where, tmp_path, short_search):
    mounted, (x, y) = [Mounted(2 * n) for n in range(8)], np.indices((64, 64)) - 32.0
    files, ends = [one.saved(tmp_path / f"s{n}.png") for n, one in enumerate(mounted)], []
    holder = np.dstack([specimen(x, y, 2 * n) for n in range(8)]).astype("f4")
    for device in ("cpu", "cuda"):
        found = claire_py.stack(
            files, tmp_path / device, volume=holder, spacing=1, thickness=1, device=device
        )
        assert found["device"] == device and found["volume_verdict"] != "failed"
        ends.append(mounted[2].in_volume(tmp_path / device / "sections/s2", PLACES))
    assert np.abs(np.subtract(*ends)).max() < 0.3


def test_volumes_that_slide(where, tmp_path, no_rivals):
    shape, affine = (24, 26, 20), centred((24, 26, 20), 2.5)
    volumes = [phantom(shape, affine, lambda at, d=d: bend(at, d)).get_fdata() for d in (4, -4)]
    series = nibabel.Nifti1Image(np.stack(volumes, -1), affine)
    claire_py.motion(series, tmp_path, deform=True, reference=1, device="cuda")
    first, second = np.moveaxis(voxels(tmp_path / "corrected.nii.gz"), -1, 0)
    assert np.abs(first - second).mean() < np.abs(np.subtract(*volumes)).mean() / 5
