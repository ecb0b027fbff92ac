"""Phantoms with known transforms, and ways to run the commands."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import claire_py
from claire_py.fields.volume import Volume
from claire_py.geometry import FileGrid, about, homogeneous, move_points
from claire_py.runtime.stopping import stop_requested
from claire_py.runtime.world import ALONE

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")
# Open MPI refuses root and oversubscription unless told.
_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_btl": "^tcp",
}
_PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
needs_hydra = pytest.mark.skipif(
    "hydra" not in os.path.realpath(shutil.which("mpiexec", path=_PATH) or ""),
    reason="the launcher is not MPICH's",
)


def centred(shape, spacing=2.0, turn=(0, 0, 0)):
    linear = Rotation.from_rotvec(turn).as_matrix() * spacing
    return homogeneous(linear, -linear @ (np.array((*shape, 1)[:3]) - 1) / 2)


def world_points(shape, affine):
    return move_points(affine, np.moveaxis(np.indices((*shape, 1)[:3]), 0, -1))


def anatomy(points):
    """A textured ellipsoid about 50 mm across, with no symmetry, as a function of the world."""
    random, texture = np.random.default_rng(1), 0
    for wave, phase in zip(random.normal(0, 0.22, (14, 3)), random.uniform(0, 7, 14), strict=True):
        texture = texture + np.cos(points @ wave + phase)
    radius = np.linalg.norm(points / (21, 26, 18), axis=-1)
    return 100 * (0.6 + 0.35 * np.tanh(texture / 2)) * (0.5 - 0.5 * np.tanh(9 * (radius - 1)))


def bend(points, size=2.0):
    planar = np.ptp(points[..., 2]) == 0
    return points + size * np.sin(points[..., [1, 0, 0]] / 11 + (0.3, 1, 2)) * (1, 1, not planar)


def phantom(shape=(32, 36, 28), affine=None, move=None, contrast=None):
    """The voxel at x shows the anatomy at move(x), so `move` is the map from this image."""
    affine = centred(shape) if affine is None else affine
    points = world_points(shape, affine)
    if move is not None:
        points = move(points) if callable(move) else move_points(move, points)
    data = anatomy(points).reshape(shape)
    image = nibabel.Nifti1Image((contrast(data) if contrast else data).astype("f4"), affine)
    image.set_qform(affine, 1)
    image.set_sform(affine, 1)
    return image


def field_of(move, shape, affine):
    """Return a map as an ITK displacement field."""
    points = world_points(shape, affine)
    steps = ((move(points) - points) * (-1, -1, 1))[..., None, : 2 + (points.shape[2] > 1)]
    image = nibabel.Nifti1Image(steps.astype("f4"), affine)
    image.header.set_intent("vector")
    return image


def folded_contrast(data):
    return 50 * (1 - np.cos(2 * np.pi * data / 95))


def rigid(turn=(0.08, -0.05, 0.1), shift=(2.5, -1.5, 1.0), scale=1.0):
    return homogeneous(shift=shift) @ about(
        np.zeros(3), scale * Rotation.from_rotvec(turn).as_matrix()
    )


def apart(a, b, planar=False):
    """The largest distance between two matrices' images of points in the anatomy."""
    points = np.random.default_rng(0).uniform(-15, 15, (50, 3)) * (1, 1, not planar)
    return np.linalg.norm(move_points(a, points) - move_points(b, points), axis=1).max()


def volume_of(image):
    grid = FileGrid((*image.shape, 1)[:3], image.affine)
    return Volume(
        grid.grid,
        ALONE,
        np.array(grid.to_inner(image.get_fdata(dtype="f4").reshape(grid.shape)) / 100, order="C"),
    )


def smooth_noise(shape, sigma, seed=0):
    field = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), sigma, mode="wrap"
    )
    return field / field.std()


def saved(image, path):
    nibabel.save(image, path)
    return path


def voxels(path):
    return np.asarray(nibabel.load(path).dataobj)


def report(folder):
    return json.loads((folder / "report.json").read_text())


def command_line(words, ranks=1, program="claire-py", launching=()):
    """ranks: a count, or hosts that take one each. A colon among the words starts the last rank."""
    if isinstance(ranks, int):
        first = ranks - (":" in words)
        launcher = ["mpiexec", *launching, "-n", str(first)] if ranks > 1 else []
    else:
        launcher = ranks.launcher()
    return [*launcher, str(Path(sys.executable).with_name(program)), *map(str, words)]


def environment(more):
    hidden = {} if "CLAIRE_PY_EMULATE_GPU" in os.environ else {"CUDA_VISIBLE_DEVICES": ""}
    packages = os.pathsep.join(filter(None, (str(ROOT), os.environ.get("PYTHONPATH"))))
    return os.environ | _OPEN_MPI | hidden | {"PYTHONPATH": packages, "PATH": _PATH} | (more or {})


def run(*words, ranks=1, program="claire-py", status=0, env=None, launching=(), **options):
    done = subprocess.run(
        command_line(words, ranks, program, launching),
        capture_output=True,
        text=True,
        timeout=400,
        env=environment(env),
        **options,
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def started(*words, ranks=1, program="claire-py"):
    return subprocess.Popen(
        command_line(words, ranks, program),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment(None),
    )


def steps_in(lines):
    """Count the Newton steps that a command says it has ended."""
    return sum(bool(re.search(r" diffeo .* step [1-9]", line)) for line in lines)


def python(*words, **options):
    return run(*words, program=Path(sys.executable).name, **options)


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def refused(*words, status=2, **options):
    """Return the one line with which a command fails."""
    lines = run(*words, status=status, **options).stderr.splitlines()
    ours = [line for line in lines if ": error: " in line]
    assert len(ours) == 1 and "Traceback" not in "".join(lines), lines
    assert len(lines) == 1 or options.get("ranks"), lines
    assert ";" in ours[0], "the line names no remedy"
    return ours[0]


def stopped_run(pair, folder, after, **options):
    """Stop a registration after so many Newton steps; return what it says."""
    steps = []

    def listen(news):
        steps.extend([news] * (news.stage == "diffeo"))
        if len(steps) == after:
            stop_requested.set()

    with pytest.raises(claire_py.ClaireError) as caught:
        claire_py.register(*pair, output=folder, progress=listen, **options)
    stop_requested.clear()
    return str(caught.value)
