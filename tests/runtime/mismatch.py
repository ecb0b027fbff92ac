"""Run on two ranks, of which each has its own folder of inputs."""

import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest

import claire_py
from claire_py.runtime.launch import join
from tests.support import centred, phantom, rigid, saved, voxels

world, shared = join(), Path(sys.argv[1])
(own := shared / str(world.rank)).mkdir()
second, image, out = world.rank == 1, phantom((12, 13, 14)), shared / "out.nii"
same = saved(image, own / "same.nii.gz")


def differs(what, workflow, *arguments, **options):
    with pytest.raises(claire_py.InputError, match=f"{what} differs between rank 0 .* rank 1"):
        workflow(*arguments, **options)


def text(name, first, other):
    (own / name).write_text(other if second else first)
    return own / name


data = image.get_fdata(dtype="f4").copy()
data[0, 0, 0] += second
for name in ("voxel.nii", "pair.hdr", "voxel.mgz"):
    stale = saved(nibabel.Nifti1Image(data, image.affine), own / name)
    differs(name, claire_py.register, same, stale)
placed = nibabel.Nifti1Image(image.dataobj, centred(image.shape, 2 + second))
differs("place.nii", claire_py.register, saved(placed, own / "place.nii"), same)
differs(
    "size.nii", claire_py.motion, saved(phantom((9, 9, 9 + second)), own / "size.nii"), own / "m"
)
differs("the moving image", claire_py.register, same, data)
differs("mgz", claire_py.register, same, same, fixed_mask=stale)
differs("fixed_mask", claire_py.register, same, same, fixed_mask=same if second else None)
differs("--shrink", claire_py.register, same, same, shrink=1 + second)
differs("--labels", claire_py.apply, np.eye(4), same, labels=second)
differs("command", claire_py.motion if second else claire_py.register, same, same)
differs("the matrix", claire_py.register, same, same, initial=rigid(scale=1 + second))
rows = "1 0 0 {}\n0 1 0 0\n0 0 1 0\n0 0 0 1\n"
differs("a.mat", claire_py.apply, text("a.mat", rows.format(0), rows.format(1)), same)
table = text("points.csv", "x,y,z\n1,2,3\n", "x,y,z\n1,2,4\n")
differs("points.csv", claire_py.apply, np.eye(4), table, shared / "out.csv")
differs("points.csv", claire_py.register, same, same, landmarks=(table, table))
differs("result.h5", claire_py.load, text("result.h5", "old", "new"))
differs("mgz", claire_py.template, [same, stale, own / "place.nii"], shared / "study")
assert {path.name for path in shared.iterdir()} == {"0", "1"}

# The same voxels will do, under any name and in any format.
claire_py.apply(np.eye(4), saved(image, own / "b.nii") if second else same, out, like=same)
np.testing.assert_allclose(voxels(out), image.get_fdata(), atol=1e-3)
