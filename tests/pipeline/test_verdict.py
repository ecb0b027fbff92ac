import nibabel
import numpy as np
import pytest

import claire_py
from tests.scenes import PLANE, cropped, organ, outcome, picture, through_a_lens, tissue
from tests.support import SHARED, apart, needs_shared, refused, report, rigid, run, saved

FLIP = np.diag([-1.0, 1, 1, 1])


def nearly_symmetric(points, seed):
    return 0.6 * organ(points) + 0.4 * organ(points * (-1, 1, 1))


def test_the_report_gives_the_evidence(registered):
    found = report(registered)["evidence"]
    assert found["outcome"] == "aligned" and found["pose_support"] > found["support_needed"]
    assert found["blocks"] >= found["agreeing"] > 5 * found["by_chance"] > 0
    assert found["blocks"] == sum(scale["blocks"] for scale in found["scales"])


def test_unrelated_views_through_one_lens_are_not_aligned():
    images = (picture(PLANE, None, tissue, seed, through_a_lens) for seed in (0, 1))
    assert outcome(*images) != "aligned"


def test_a_deformation_that_forces_agreement_is_no_evidence(short_search):
    options = {"stages": "diffeo", "metric": "lncc", "model": "yielding"}
    found = claire_py.register(picture(), picture(seed=1), **options).report
    assert found["evidence"]["support"] > found["evidence"]["support_needed"]
    assert not found["looks_aligned"]


def test_parts_that_do_not_overlap_are_not_aligned():
    whole = picture(PLANE, scene=tissue)
    parts = cropped(whole, (0, 0, 0), (95, 180, 1)), cropped(whole, (105, 0, 0), (200, 180, 1))
    assert outcome(*parts, stages="global,rigid") != "aligned"


@pytest.mark.parametrize("stages", ["diffeo", "affine,diffeo", "rigid"])
def test_a_forced_wrong_pose_fails_and_the_better_one_is_named(stages):
    wrong = rigid((0, 0, np.pi), (0, 0, 0))
    found = claire_py.register(
        picture(move=rigid()), picture(), stages=stages, initial=wrong
    ).report
    assert not found["looks_aligned"] and "another pose fits far better" in found["verdict"]


@pytest.mark.parametrize(
    "shape, scene", [((48, 56, 44), nearly_symmetric), ((48, 56, 44), organ), (PLANE, tissue)]
)
def test_a_mirrored_scan_is_named_and_mirror_aligns_it(shape, scene):
    move = rigid((0, 0, 0.1), (2, -3, 0))
    fixed, moving = picture(shape, move, scene), picture(shape, None, scene)
    moving = nibabel.Nifti1Image(moving.dataobj, FLIP @ moving.affine)
    # Without the global stage, it is the verdict's own search that must find the mirror.
    plain = claire_py.register(fixed, moving, stages="rigid" if scene is organ else "global,rigid")
    assert np.linalg.det(plain.affine) > 0 and not plain.report["looks_aligned"]
    assert any("mirrored" in text and "--mirror" in text for text in plain.report["warnings"])
    allowed = claire_py.register(fixed, moving, mirror=True)
    assert apart(allowed.affine, FLIP @ move, shape[2] == 1) < 0.2
    assert allowed.report["looks_aligned"] and allowed.report["folded_voxels"] == 0


@needs_shared
def test_a_mirrored_head_is_named_across_contrasts():
    fixed, moving = (
        nibabel.load(SHARED / f"multimodal/t1_pd/chris_{name}.nii.gz") for name in ("t1", "PD")
    )
    moving = nibabel.Nifti1Image(moving.get_fdata(dtype="f4"), FLIP @ moving.affine)
    report = claire_py.register(fixed, moving, stages="global,rigid").report
    assert "mirrored" in report["verdict"] and not report["looks_aligned"]


def test_a_symmetric_body_is_not_reflected_without_need():
    def symmetric(points, seed):
        return organ(points) + organ(points * (-1, 1, 1))

    images = (picture(move=m, scene=symmetric) for m in (rigid(), None))
    result = claire_py.register(*images, stages="global,rigid", mirror=True)
    assert apart(result.affine, rigid()) < 0.2 and not result.report["warnings"]


@pytest.fixture(scope="module")
def doomed(tmp_path_factory):
    """Unrelated, and too small to be worth a long search."""
    folder = tmp_path_factory.mktemp("doomed")
    images = (picture((12, 14, 1), None, tissue, seed) for seed in (0, 1))
    return [saved(image, folder / f"{i}.nii") for i, image in enumerate(images)]


@pytest.mark.parametrize("ranks", [1, 2])
def test_strict_exits_with_3_and_keeps_the_files(doomed, tmp_path, ranks):
    words = ["register", *doomed, "-o", tmp_path, "--stages", "rigid"]
    assert "--strict stops here" in run(*words, "--strict", status=3, ranks=ranks).stderr
    assert not report(tmp_path)["looks_aligned"] and (tmp_path / "warp.nii.gz").exists()
    if ranks == 1:
        run(*words, "--resume", "--strict", status=3)
        run(*words, "--overwrite", status=0)


def test_strict_passes_a_good_result_and_raises_in_python(pair, doomed, tmp_path):
    run("register", *pair, "-o", tmp_path, "--stages", "rigid", "--strict")
    with pytest.raises(claire_py.AlignmentError):
        claire_py.register(*doomed, stages="rigid", strict=True)


@pytest.mark.parametrize("flag", ["--mirror", "--certify", "--certify-method=cells"])
def test_the_search_options_need_the_global_stage(pair, tmp_path, flag):
    assert "global" in refused("register", *pair, "-o", tmp_path, "--stages", "rigid", flag)
