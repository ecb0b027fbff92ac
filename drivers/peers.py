"""Times another registration tool as a whole command, and fetches its map."""

import json
import shutil
import sys

import nibabel
import numpy as np
from common import PEERS, ROOT, WORK, timed
from peer_tools import TOOLS
from PIL import Image

from claire_py.geometry import move_points
from claire_py.io.source import LPS

_ROOM = WORK / "peer"


def _placed(path, role):
    """Return a plain name in the room, since greedy splits at spaces. Pictures become grey."""
    if path.suffix in (".png", ".jpg"):
        grey = np.asarray(Image.open(path).convert("RGB").convert("F")).T
        nibabel.Nifti1Image(grey, LPS).to_filename(_ROOM / (name := f"{role}.nii"))
    else:
        name = role + (".nii.gz" if path.suffix == ".gz" else ".nii")
        (_ROOM / name).symlink_to(path.resolve(strict=True))
    return name


def _run(tool, fixed, moving, aligned):
    if tool not in TOOLS:
        sys.exit(f"there is no peer {tool}; choose from {', '.join(TOOLS)}")
    shutil.rmtree(_ROOM, ignore_errors=True)
    _ROOM.mkdir()
    names = _placed(fixed, "fixed"), _placed(moving, "moving")
    order = json.dumps([tool, [*names, nibabel.load(_ROOM / names[0]).shape], aligned])
    return timed(PEERS, ROOT / "drivers/peer_tools.py", order, cwd=_ROOM)[0]


def field(tool, pair):
    """Return the seconds, and the file of the whole map, which the next call replaces."""
    return _run(tool, pair.fixed, pair.moving, pair.aligned), _ROOM / "field.nii"


def matrix(tool, fixed, moving):
    """Return the seconds, and the affine map from fixed to moving RAS."""
    return _run(tool, fixed, moving, None), LPS @ np.load(_ROOM / "matrix.npy") @ LPS


def as_field(linear, fixed):
    """Write a matrix as a field on the fixed image's grid, so that it is scored like the rest."""
    image = nibabel.load(fixed)
    nodes = np.moveaxis(np.indices(image.shape, "f4"), 0, -1)
    steps = move_points((LPS @ (linear - np.eye(4)) @ image.affine).astype("f4"), nodes)
    vectors = nibabel.Nifti1Image(steps[..., None, :], image.affine)
    vectors.header.set_intent("vector")
    vectors.to_filename(path := _ROOM / "field.nii")
    return path
