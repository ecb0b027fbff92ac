"""Stacks and films give on a GPU what they give on the CPU."""

import numpy as np

import claire_py
from tests.series import PLACES, Mounted, film_of, swaying
from tests.support import report, voxels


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


def test_a_stack(where, tmp_path):
    mounted = list(map(Mounted, range(3)))
    files, ends = [one.saved(tmp_path / f"s{n}.png") for n, one in enumerate(mounted)], []
    for device in ("cpu", "cuda"):
        assert claire_py.stack(files, tmp_path / device, device=device)["device"] == device
        ends.append(mounted[2].in_volume(tmp_path / device / "sections/s2", PLACES))
    assert np.abs(np.subtract(*ends)).max() < 0.05
