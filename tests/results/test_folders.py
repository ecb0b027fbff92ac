"""A run harms no file that it did not write, and leaves all of its own or none."""

import itertools
import os
import shutil

import h5py
import nibabel
import numpy as np
import pytest

import claire_py
from claire_py.io import staging
from claire_py.io.claims import Claim
from claire_py.results.finished import Registration
from claire_py.runtime.stopping import stop_requested
from claire_py.runtime.world import ALONE
from tests.support import ROOT, centred, phantom, refused, report, rigid, saved, voxels

pytestmark = pytest.mark.usefixtures("no_rivals")
SHAPE = (40, 44)
PAIR = (
    phantom(SHAPE, centred(SHAPE, 1.5)),
    phantom(SHAPE, centred(SHAPE, 1.5), rigid((0, 0, 0.1), (2, 1, 0))),
)


def rigidly(folder, pair=PAIR, **options):
    return claire_py.register(*pair, output=folder, stages="rigid", **options)


def copied(image, path):
    """Saving the image itself would tie it to that file."""
    return saved(nibabel.Nifti1Image(image.dataobj, image.affine), path)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(p.relative_to(folder)): p.read_bytes() for p in files if ".partial-" not in str(p)}


@pytest.mark.parametrize("flags", [{}, {"resume": True}, {"overwrite": True}])
def test_files_with_our_names_are_not_ours(flags, tmp_path):
    names = "template.nii.gz", "corrected.nii.gz"
    pair = [copied(image, tmp_path / name) for image, name in zip(PAIR, names, strict=True)]
    copied(PAIR[0], tmp_path / "warped.nii")
    (tmp_path / "motion.tsv").write_text("mine")
    before = contents(tmp_path)
    (warning,) = rigidly(tmp_path, pair, save="affine", **flags).report["warnings"]
    assert before.items() <= contents(tmp_path).items() and "warped.nii" in warning
    with pytest.raises(claire_py.InputError, match="no warped image"):
        _ = claire_py.load(tmp_path).warped


def test_only_what_is_still_as_it_was_written_is_removed(tmp_path):
    rigidly(tmp_path / "first")
    folder = shutil.copytree(tmp_path / "first", tmp_path / "copy", copy_function=shutil.copy)
    copied(PAIR[1], folder / "jacobian.nii.gz")
    with pytest.raises(claire_py.InputError, match=r"jacobian\.nii\.gz exists"):
        rigidly(folder, resume=True)
    rigidly(folder, (PAIR[0], folder / "warped.nii.gz"), save="result", overwrite=True)
    assert contents(folder).keys() == {
        "result.h5",
        "report.json",
        "jacobian.nii.gz",
        "warped.nii.gz",
    }
    assert report(folder)["files"].keys() == {"result.h5"}


def test_an_older_result_is_replaced_but_not_what_was_put_beside_it(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/version4/finished", tmp_path / "old")
    then = (folder / "report.json").stat().st_mtime
    for name, later in (("warp.nii", 0), ("warped.nii", 3600), ("confidence.nii", 0)):
        os.utime(copied(PAIR[0], folder / name), (then + later,) * 2)
    rigidly(folder, save="result", overwrite=True)
    assert contents(folder).keys() == {"result.h5", "report.json", "warped.nii", "confidence.nii"}


def test_no_input_is_replaced(tmp_path):
    result = rigidly(tmp_path)
    pair = saved(nibabel.Nifti1Pair.from_image(PAIR[1]), tmp_path / "b.img")
    (tmp_path / "link.nii.gz").symlink_to(warped := tmp_path / "warped.nii.gz")
    before, over = contents(tmp_path), {"overwrite": True}
    for work in (
        lambda: rigidly(tmp_path, (PAIR[0], tmp_path / "link.nii.gz"), **over),
        lambda: rigidly(tmp_path, fixed_mask=nibabel.load(warped), **over),
        lambda: rigidly(tmp_path, initial=tmp_path, **over),
        lambda: rigidly(None, (PAIR[0], warped)).save(tmp_path, **over),
        lambda: claire_py.apply(result, pair, tmp_path / "b.hdr", **over),
        lambda: claire_py.apply(result, pair, warped, like=warped, **over),
        lambda: claire_py.apply(f"inverse:{tmp_path}", pair, tmp_path / "result.h5", **over),
    ):
        with pytest.raises(claire_py.InputError, match="is an input"):
            work()
    words = "-ifile", warped, "-xfile", warped, "-shift", 1
    assert "is an input" in refused(*words, program="clairetools")
    assert contents(tmp_path) == before


def test_another_programs_checkpoint_is_never_taken(tmp_path):
    with h5py.File(tmp_path / "checkpoint.h5", "w") as file:
        file["weights"] = [1.0]
    with pytest.raises(claire_py.InputError, match="not claire-py's"):
        rigidly(tmp_path, overwrite=True)
    rigidly(None).save(tmp_path)
    assert (tmp_path / "checkpoint.h5").exists()


def test_a_second_writer_is_refused(tmp_path):
    with Claim(tmp_path, "", ALONE).held(), Claim(tmp_path, "a.nii", ALONE).held():
        for work in (
            lambda: rigidly(tmp_path, overwrite=True),
            lambda: claire_py.apply(np.eye(4), PAIR[0], tmp_path / "a.nii", like=PAIR[0]),
        ):
            with pytest.raises(claire_py.InputError, match="another run is writing"):
                work()
        claire_py.apply(np.eye(4), PAIR[0], tmp_path / "b.nii", like=PAIR[0])
    assert [path.name for path in tmp_path.iterdir()] == ["b.nii"]


def test_old_and_new_files_never_lie_together(tmp_path, monkeypatch):
    """Look at the folder after each renaming, as a kill would leave it."""
    folder, replace, seen = tmp_path / "study", os.replace, []
    claire_py.template(
        [*PAIR, phantom(SHAPE, centred(SHAPE, 1.4))], folder, rounds=1, preset="fast"
    )
    (folder / "subjects/subject1/notes.txt").write_text("mine")
    old = contents(folder)

    def watched(*names):
        replace(*names)
        seen.append(contents(folder))
        if "report.json" not in seen[-1] and not (tmp_path / "killed").exists():
            shutil.copytree(folder, tmp_path / "killed", ignore=shutil.ignore_patterns("*.lock"))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", watched)
        claire_py.template(PAIR, folder, rounds=1, preset="fast", overwrite=True)
    new = contents(folder)
    assert "subjects/subject1/notes.txt" in new and not (folder / "subjects/subject3").exists()
    for state in seen:
        files = {item for item in state.items() if "checkpoint" not in item[0]}
        assert files <= old.items() or files <= new.items()
        assert "report.json" not in state or files in (old.items(), new.items())
    claire_py.template(PAIR, tmp_path / "killed", rounds=1, preset="fast", resume=True)
    assert contents(tmp_path / "killed").keys() == new.keys()


def test_a_failure_to_rename_leaves_the_old_result(tmp_path, monkeypatch):
    rigidly(tmp_path)
    old, other, replace = contents(tmp_path), rigidly(None, PAIR[::-1]), os.replace
    calls = itertools.count()

    def failing(source, target):
        if target.parent == tmp_path and source.parent.name == staging.DRAFT and next(calls) == 3:
            raise OSError(28, "full")
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises(claire_py.ClaireError, match="cannot write"):
        other.save(tmp_path, overwrite=True)
    assert contents(tmp_path) == old


def test_a_resume_knows_where_each_voxel_lies_and_adds_what_is_asked_for(tmp_path):
    mask = np.ones(SHAPE, "u1")
    mask[:9] = 0
    rigidly(tmp_path, fixed_mask=mask, save="warp")
    with pytest.raises(claire_py.InputError, match="another fixed image or mask"):
        rigidly(tmp_path, fixed_mask=mask[::-1], save="warp", resume=True)
    rigidly(tmp_path, fixed_mask=mask, save="affine", resume=True)
    assert report(tmp_path)["files"].keys() == {"result.h5", "warp.nii.gz", "affine.txt"}


def stopping_at(words):
    return lambda news: words in news.text and stop_requested.set()


def test_a_stopped_apply_goes_on_only_with_the_same_map(in_chunks, tmp_path, monkeypatch):
    monkeypatch.setattr("claire_py.runtime.dealing._LEAST_IN_A_ROUND", 1)
    (folder := tmp_path / "scan#2").mkdir()
    image, target = saved(phantom(), folder / "in.nii"), tmp_path / "out.nii"
    for number in (1, 2):
        np.savetxt(folder / f"{number}.txt", rigid(shift=(number, 0, 0)))
    options = {"like": image, "resume": True, "threads": 1}
    with in_chunks():
        with pytest.raises(claire_py.ClaireError, match=r"stopped by a signal.*--resume"):
            claire_py.apply(
                f"greedy:{folder}/1.txt", image, target, progress=stopping_at("%"), **options
            )
        with pytest.raises(claire_py.InputError, match="another map"):
            claire_py.apply(f"greedy:{folder}/2.txt", image, target, **options)
        claire_py.apply(
            f"greedy:{folder}/1.txt", image, target, progress=(heard := []).append, **options
        )
    assert "written already" in heard[0].text
    wanted = claire_py.apply(rigid(shift=(1, 0, 0)), image, like=image).get_fdata()
    assert np.allclose(voxels(target), wanted, atol=0.01)


def test_a_register_that_is_stopped_while_it_streams_keeps_its_files(tmp_path, monkeypatch):
    options = {"format": "nii", "resume": True}
    whole = rigidly(tmp_path / "whole", **options)
    monkeypatch.setattr("claire_py.workflows.register.fits", lambda *_: False)
    monkeypatch.setattr(Registration, "in_chunks", True)
    with pytest.raises(claire_py.ClaireError, match="stopped by a signal"):
        rigidly(tmp_path / "out", progress=stopping_at("warp.nii: 100%"), **options)
    assert not contents(tmp_path / "out").keys() - {"checkpoint.h5"}
    found = rigidly(tmp_path / "out", progress=(heard := []).append, **options)
    written = {news.text.split(":")[0] for news in heard if "100%" in news.text}
    assert written == {"jacobian.nii", "inverse_warp.nii"} and "rigid" not in {
        n.stage for n in heard
    }
    assert contents(tmp_path / "out").keys() == contents(tmp_path / "whole").keys()
    assert np.allclose(found.warped.get_fdata(), whole.warped.get_fdata(), atol=0.1)
    assert not list((tmp_path / "out").glob(".*"))
