import itertools

import nibabel
import numpy as np
import pytest
from scipy.linalg import block_diag

import claire_py
from claire_py.fields.pyramid import pyramid
from claire_py.stochastic import bspline
from claire_py.stochastic.descent import METHODS, Preconditioner, iterates, quasi_newton, settle
from claire_py.stochastic.factorised import factorised
from claire_py.stochastic.rigid import Reference, RigidCost
from tests.support import (
    anatomy,
    apart,
    bend,
    centred,
    phantom,
    rigid,
    run,
    saved,
    volume_of,
    voxels,
    world_points,
)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_ends_where_the_full_gradient_does(method):
    reference = Reference(volume_of(phantom(move=rigid())), 1.0)
    cost = RigidCost(reference, volume_of(phantom()))
    exact = cost.matrix(quasi_newton(cost, np.zeros(6)))
    runs = [
        iterates(cost, method, np.zeros(6), np.random.default_rng(0), reference.precondition)
        for _ in range(2)
    ]
    first, second = (settle(points, 60 if method[0] == "p" else 400) for points in runs)
    assert apart(exact, rigid()) < 0.1 and apart(cost.matrix(first), exact) < 0.1
    assert (first == second).all()


def test_the_preconditioner_inverts_the_damped_hessian():
    factors = np.random.default_rng(0).normal(size=(4, 3, 3))
    blocks, gradient = factors @ factors.mT, np.arange(12.0)
    hessian = block_diag(*blocks)
    expected = np.linalg.solve(
        hessian + 0.1 * np.linalg.eigvalsh(hessian)[-1] * np.eye(12), gradient
    )
    np.testing.assert_allclose(Preconditioner(blocks, 0.1)(gradient), expected)


def test_the_spline_cost_has_its_gradient():
    levels = [pyramid(volume_of(phantom(move=move)), None) for move in (bend, None)]
    cost, random = (
        bspline.level_cost(*levels, rigid((0.01, 0, 0), (0.1, 0, 0)), "ssd", 1),
        np.random.default_rng(0),
    )
    mu = random.normal(0, 0.3, cost.size)
    gradient = cost.exact(mu)[1]
    step = 0.05 * gradient / np.abs(gradient).max()
    assert cost.exact(mu + step)[0] - cost.exact(mu - step)[0] == pytest.approx(
        2 * gradient @ step, rel=0.02
    )


@pytest.mark.parametrize("shape", [(24, 26, 22), (40, 44)])
def test_the_sparse_preconditioner_nearly_inverts_the_true_hessian(shape):
    """That is found by differences of the gradient, where an image meets itself."""
    levels = [pyramid(volume_of(phantom(shape)), None)] * 2
    cost = bspline.level_cost(*levels, np.eye(4), "ssd", 2)
    steps = 0.05 * np.eye(cost.size)
    hessian = np.array([cost.exact(step)[1] for step in steps]) / 0.05
    hessian += 0.02 * np.linalg.eigvalsh(hessian)[-1] * np.eye(cost.size)
    precondition = factorised(cost.couplings(), 0.02)
    spectrum = np.linalg.eigvals(precondition(hessian))
    assert np.linalg.cond(hessian) > 40 and np.abs(np.log(spectrum)).max() < np.log(1.6)


@pytest.mark.parametrize(
    "shape, kind", [((32, 36, 28), "lumped"), ((40, 44), "lumped"), ((40, 44), "sparse")]
)
def test_the_bspline_stage_recovers_a_bend_and_inverts(shape, kind, no_rivals):
    images = phantom(shape, move=bend), phantom(shape)
    result = claire_py.register(*images, stages="bspline", spline_preconditioner=kind)
    assert result.report["stages"][0]["preconditioner"] == kind
    points = world_points(shape, centred(shape))
    inside = anatomy(bend(points)) > 25
    found = result.apply_to_points(points[inside], inverse=True)
    assert np.linalg.norm(found - bend(points)[inside], axis=1).mean() < 0.5
    np.testing.assert_allclose(result.apply_to_points(found), points[inside], atol=0.05)


def test_motion_finds_known_motion_on_any_rank_count(tmp_path):
    moves = [
        rigid(np.array((0.02, -0.01, 0.015)) * k, np.array((0.8, -0.5, 0.3)) * k) for k in range(5)
    ]
    data = np.stack([phantom(move=np.linalg.inv(move)).get_fdata() for move in moves], -1)
    series = nibabel.Nifti1Image(data, phantom().affine)
    series.header["pixdim"][4] = 2.5
    series.header.set_xyzt_units("mm", "sec")
    found = claire_py.motion(saved(series, tmp_path / "bold.nii.gz"), tmp_path / "one")
    assert max(itertools.starmap(apart, zip(found, moves, strict=True))) < 0.1
    corrected = nibabel.load(tmp_path / "one/corrected.nii.gz")
    assert corrected.header.get_zooms()[3] == 2.5 and corrected.header.get_xyzt_units() == (
        "mm",
        "sec",
    )
    assert np.abs(corrected.get_fdata() - data[..., :1]).mean() < 0.2
    table = np.genfromtxt(tmp_path / "one/motion.tsv", names=True)
    np.testing.assert_allclose(table["trans_x"], 0.8 * np.arange(5), atol=0.05)
    np.testing.assert_allclose(table["framewise_displacement"][1:], 1.6 + 50 * 0.045, atol=0.3)
    assert not run("motion", tmp_path / "bold.nii.gz", "-o", tmp_path / "three", ranks=3).stderr
    np.testing.assert_allclose(
        voxels(tmp_path / "three/corrected.nii.gz"), corrected.get_fdata(), atol=1e-3
    )
