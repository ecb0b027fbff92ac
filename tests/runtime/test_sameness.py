import pytest

from claire_py.runtime import memo
from claire_py.runtime.run import running
from tests.support import ROOT, python, refused

pytestmark = pytest.mark.stack


def test_ranks_that_were_given_different_things_are_refused(tmp_path):
    python(ROOT / "tests/runtime/mismatch.py", tmp_path, ranks=2)


def test_two_command_lines_are_refused(pair, tmp_path):
    words = ["register", *pair, "-o", tmp_path / "out"]
    second = [":", "-n", 1, "claire-py", *words, "--beta", 0.5]
    assert "--beta differs between rank 0 on" in refused(*words, *second, ranks=2)


def test_each_run_asks_about_its_files_anew():
    asked = []
    for _ in range(2):
        with running():
            assert [memo.once("a file", lambda: asked.append(1) or 7) for _ in range(3)] == [7] * 3
    assert len(asked) == 2
