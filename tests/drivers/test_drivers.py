"""The drivers need only this repository, a folder of data, and the peers."""

import json

import nibabel
import numpy as np
import pytest

from claire_py.geometry import move_points
from tests.support import ROOT, centred, phantom, python, rigid, saved

SCORING = """
import importlib, json, pathlib, sys
for path in pathlib.Path().glob("*.py"):
    if path.stem != "demo_picture":  # It draws as it loads.
        importlib.import_module(path.stem)
import datasets, peers, scoring
seconds, matrix = peers.matrix("ants", datasets.LUNG.fixed, datasets.LUNG.moving)
print(json.dumps(scoring.score(peers.as_field(matrix, datasets.LUNG.fixed), datasets.LUNG)))
"""


def test_a_peer_is_run_and_scored_on_a_folder_in_the_documented_layout(tmp_path):
    (lung := tmp_path / "my data/lung").mkdir(parents=True)
    shape, move = (40, 44, 36), rigid(shift=(4, -3, 2), scale=1.05)
    fixed = phantom(shape, centred(shape, 1.6), move)
    saved(fixed, lung / "baseline.nii.gz")
    saved(phantom(shape, centred(shape, 1.6)), lung / "followup.nii.gz")
    saved(nibabel.Nifti1Image(fixed.get_fdata() // 20, fixed.affine), lung / "baseline_mask.nii.gz")
    points = np.random.default_rng(0).uniform(-12, 12, (10, 3))
    table = np.c_[points, move_points(move, points)]
    np.savetxt(lung / "landmarks_ras.csv", table, delimiter=",", header="fixed, then moving")
    places = "--data", lung.parent, "--work", tmp_path
    scores = json.loads(python("-c", SCORING, *places, cwd=ROOT / "drivers").stdout)
    assert scores["tre_mean"] < 1 and scores["det_min"] == pytest.approx(1.05**3, rel=0.1)


def test_missing_data_gets_one_line(tmp_path):
    words = ROOT / "drivers/poses.py", "subjects", "--data", tmp_path, "--work", tmp_path
    (line,) = python(*words, status=1).stderr.splitlines()
    assert "mindboggle" in line and "docs/data.md" in line
