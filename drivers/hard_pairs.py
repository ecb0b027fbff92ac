"""Partial views, odd intensities, mirrors and spoiled pairs: is the map right, and the verdict?"""

import itertools
import time
from collections import Counter
from dataclasses import replace

import datasets
import numpy as np
import peers
import trials
from common import (
    centre_of,
    compile_kernels,
    experiments,
    ours,
    random_motion,
    row,
    table,
)
from scipy.spatial.transform import Rotation
from scoring import score
from trials import Trial, scan

import claire_py
from claire_py.geometry import about, homogeneous


def said(report):
    """Return the outcome, and the supports that it rests on."""
    evidence = report["evidence"]
    supports = [round(evidence[f"{kind}support"]) for kind in ("", "pose_", "rival_", "mirror_")]
    return "mirrored" if "mirrored" in report["verdict"] else evidence["outcome"], *supports


def attempt(trial):
    """Print a row; return whether the map is right, and the verdict."""
    began = time.perf_counter()
    try:
        result = claire_py.register(trial.fixed, trial.moving, **trial.options)
    except claire_py.InputError:
        row(trial.name, "", "wrong", "refused", "", "", "", "", "", "")
        return "wrong", "refused"
    seconds, error = time.perf_counter() - began, np.inf
    if trial.points is not None:
        found = result.apply_to_points(trial.points, inverse=True)
        error = float(np.linalg.norm(found - trial.truth, axis=1).mean())
    right = (
        "right" if error < trial.tolerance else "wrong" if error > 2 * trial.tolerance else "near"
    )
    outcome, *supports = said(result.report)
    stretches = np.linalg.svd(result.affine[:3, :3])[1]
    row(
        trial.name,
        error,
        right,
        outcome,
        *supports,
        f"{stretches[0] / stretches[2]:.2f}",
        round(seconds),
    )
    return right, outcome


def run_all(chosen, only=""):
    table(
        "Pair",
        "Error",
        "Map",
        "Verdict",
        "Support",
        "Pose",
        "Rival",
        "Mirror",
        "Stretch",
        "Seconds",
    )
    counts = Counter(attempt(trial) for trial in chosen if str(only) in trial.name)
    table("Map", "Verdict", "Pairs")
    for (right, outcome), count in sorted(counts.items()):
        row(right, outcome, count)


def astray(trial, random, degrees=8, length=20):
    return trial.displaced(random_motion(random, centre_of(trial.moving), degrees, length))


def _measured(tool, pair):
    """Return the score, the seconds, whether it is called aligned, and whether it folds."""
    if tool == "claire-py":
        report = ours("suite", "register", pair.fixed, pair.moving)
        seconds = report["seconds"]
        field = report["folder"] / "warp.nii.gz"
        aligned = report["looks_aligned"]
    else:
        (seconds, field), aligned = peers.field(tool, pair), False
    figures = score(field, pair)
    return (
        figures["dice_mean" if pair.labels else "tre_mean"],
        seconds,
        aligned,
        figures["folded_voxels"] > 0,
    )


def suite(peer="none", *sets):
    """PEER SETS: whole commands on the suite's real pairs, with no options, beside a peer."""
    compile_kernels()
    table("Set", "Tool", "Pairs", "Mean score", "Mean seconds", "Called aligned", "Pairs that fold")
    for title in sets or datasets.SUITE:
        for tool in ["claire-py"] + [peer] * (peer != "none"):
            runs = np.array([_measured(tool, pair) for pair in datasets.SUITE[title].values()])
            aligned, folded = runs[:, 2:].sum(0).astype(int)
            row(
                title,
                tool,
                len(runs),
                *runs[:, :2].mean(0),
                aligned if tool == "claire-py" else "",
                folded,
            )


def turned_retinas(turns=3, only=""):
    """TURNS ONLY: each retinal pair with its moving picture turned by random angles."""
    random = np.random.default_rng(0)
    run_all((trials.turned(t, random.uniform(0, 360)) for t in trials.retinas() * turns), only)


def views(only=""):
    """ONLY: parts of volumes, moving with a right header, and fixed with a wrong one."""
    random = np.random.default_rng(0)
    parts = [part for trial in trials.volumes() for part in trials.partial_views(trial)]
    run_all([t for part in parts for t in (part, astray(part, random).swapped())], only)


def intensities(only=""):
    """ONLY: hot and dark voxels and fading signal, as the moving or the fixed image."""
    random, whole = np.random.default_rng(0), [*trials.volumes()[::3], trials.retinas()[4]]
    odd = [t for trial in whole for t in trials.odd_intensities(trial)]
    odd = [astray(t, random) if t.fixed.shape[2] > 1 else t for t in odd]
    run_all([t.swapped() if i % 2 else t for i, t in enumerate(odd)], only)


def _one_subject():
    sets = ("head_t1_flair", "easifish", "lung", "histology")
    landmarked = [trials.with_landmarks(*named, 3) for named in datasets.suite(*sets).items()]
    return [trials.volumes()[0], *landmarked, *trials.retinas()[1::3]]


def mirrors(only=""):
    """ONLY: one subject with left and right swapped, without and with --mirror."""
    flipped = [t.displaced(np.diag([-1.0, 1, 1, 1])) for t in _one_subject()]
    allowed = [replace(t, name=f"{t.name}, --mirror", options={"mirror": True}) for t in flipped]
    run_all(flipped + allowed, only)


def _unrelated():
    solids = [
        "mindboggle/s01_t1", "abdomen_mr/c01", "cardiac/p001_ed", "mouse/m1", "hippocampus/h001",
        "lung/baseline", "easifish/fix", "liver_breathing/d18_exhale", "head_ixi/IXI132_t1",
    ]  # fmt: skip
    planes = [f"retina/r{n}_fixed.png" for n in (24, 27, 32, 52, 55, 58, 67, 80, 91)]
    planes += ["histology_lesion3/He.jpg", "histology/Rat-Kidney_HE.jpg", "fair/HNSP-R.jpg"]
    planes += ["fair/hands-R.jpg", "slices/BrainT1SliceBorder20.png", "fair/PET-CT-CT.jpg"]
    for names, steps in (([f"{name}.nii.gz" for name in solids], (1, 3)), (planes, (1,))):
        for step in steps:
            for a, b in zip(names, names[step:] + names[:step], strict=True):
                if {a[:4], b[:4]} != {"head", "mind"}:
                    images = (scan(n, 0 if n[:4] in ("mous", "hipp") else 2.0) for n in (a, b))
                    yield Trial(f"unrelated: {a}, {b}", *images)


def _disjoint():
    for trial in [*trials.volumes(), *trials.retinas()[1::3]]:
        for axis in range(2 + (trial.fixed.shape[2] > 1)):
            middle, shape = trial.indices().mean(0)[axis], np.array(trial.moving.shape)
            gap, along, other = 0.06 * shape[axis], np.arange(3) == axis, trial.swapped()
            here = other.indices().mean(0)[axis] - gap
            ours = trials.cropped(other, "", (0, 0, 0), np.where(along, here, trial.fixed.shape))
            theirs = trials.cropped(trial, "", along * (middle + gap), shape)
            yield Trial(f"disjoint: {trial.name}, axis {axis}", ours.moving, theirs.moving)


def _forced():
    random = np.random.default_rng(0)
    pairs = [*trials.volumes(), *_one_subject()[4:]]
    stages = itertools.cycle(("diffeo", "affine,diffeo", "rigid"))
    for degrees, shift in ((180, 0), (90, 0), (40, 0), (20, 0.1), (0, 0.2)):
        for trial in pairs:
            planar, size = trial.fixed.shape[2] == 1, np.ptp(trial.points, axis=0).max()
            axis = np.eye(3)[2 if planar else random.integers(3)]
            turn = Rotation.from_rotvec(np.radians(degrees) * axis).as_matrix()
            centre = trial.points.mean(0)
            away = (
                trial.truth.mean(0) - centre + shift * size * np.eye(3)[random.integers(3 - planar)]
            )
            options = {
                "initial": homogeneous(shift=away) @ about(centre, turn),
                "stages": next(stages),
            }
            name = f"forced: {trial.name}, {degrees}°, {shift}, {options['stages']}"
            yield replace(trial, name=name, options=options)


def spoiled(only=""):
    """ONLY: unrelated images, parts that don't overlap, and wrong poses forced by --initial."""
    run_all(itertools.chain(_unrelated(), _disjoint(), _forced()), only)


def subjects(only=""):
    """ONLY: more pairs of two subjects than the suite has, with their Dice beside the verdict."""
    sets = {
        "abdomen_mr": ("c01 c02 c03 c05 c08 c10", "", "_labels"),
        "mouse": ("m1 m2 m3 m4 m5", "", "_labels"),
        "hippocampus": ("h001 h004 h007 h011 h015", "", "_labels"),
        "head_ixi": ("IXI162 IXI174 IXI212 IXI213 IXI217", "_t1", "_labels"),
    }
    table("Pair", "Mean Dice", "Verdict", "Support", "Pose", "Rival", "Mirror", "Metric")
    for folder, (names, *kinds) in sets.items():
        for pair in itertools.combinations(names.split()[::-1], 2) if str(only) in folder else ():
            files = datasets.labelled(folder, *pair, *kinds)
            result = claire_py.register(files.fixed, files.moving)
            dice = claire_py.evaluate(result, labels=files.labels)["labels"]["dice_mean"]
            row(" ".join(pair), dice, *said(result.report), result.report["metric"])


def certify(only="", method="cells"):
    """ONLY METHOD: the suite's pairs with --certify: does the bound close, or change the pose?"""
    titles = "Gap", "Cells", "Cuts", "Seconds", "Its pose is the chosen one", "Changed the choice"
    table("Pair", *titles)
    for name, pair in datasets.suite().items():
        if str(only) in name:
            files = pair.fixed, pair.moving
            found = claire_py.register(*files, stages="global,affine", certify_method=method).report
            keys = ("gap", "iterations", "cuts", "seconds", "same_pose", "changed_pose")
            row(name, *(found["stages"][0][key] for key in keys))


if __name__ == "__main__":
    experiments(
        __doc__, suite, turned_retinas, views, intensities, mirrors, spoiled, subjects, certify
    )
