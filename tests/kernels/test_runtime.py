import shutil
import threading
import weakref

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from claire_py.kernels import jit, threads
from claire_py.kernels.vectors import dot
from tests.support import ROOT, python
from tests.test_imports import imported


def test_sums_keep_their_digits():
    ones = np.full(20_000_001, 1, "f4")
    assert dot(ones, ones) == 20_000_001


def test_the_callers_denormals_survive_our_kernels():
    threads.each(abs, [1, 2, 3])
    assert np.float32(1e-39) * np.float32(2) > 0


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    code = (
        "import numpy as n; from claire_py.kernels.vectors import dot; print(dot(*n.ones((2, 9))))"
    )
    assert python("-c", code, env={"CLAIRE_PY_CACHE": str(tmp_path / "file")}).stdout == "9.0\n"


def test_ranks_that_start_together_share_an_empty_cache(tmp_path):
    code = "import numpy as n; from claire_py.kernels.vectors import dot; dot(*n.ones((2, 9)))"
    python("-c", code, ranks=3, env={"CLAIRE_PY_CACHE": str(tmp_path)})
    assert len(list(tmp_path.rglob("*inner_product*.nbc"))) == 1
    # Permissions do not bind root, so every way of writing is taken away.
    read_only = """
import builtins, numba, os
def reading(path, mode="r", *rest, plain=open, **options):
    if set(mode) & set("wax+"):
        raise OSError(30, "Read-only file system")
    return plain(path, mode, *rest, **options)
builtins.open, os.access = reading, lambda _, mode: not mode & os.W_OK
numba.core.dispatcher._FunctionCompiler.compile = None
"""
    python("-c", read_only + code, env={"CLAIRE_PY_CACHE": str(tmp_path)})


def test_an_edit_recompiles_only_what_imports_it(tmp_path):
    shutil.copytree(ROOT / "claire_py", tmp_path / "claire_py")
    code = """
import numpy as np
from claire_py.kernels import strain, vectors
vectors.dot(*np.ones((2, 9)))
strain.measure(np.ones((3, 9, 9, 9)), strain.terms_of(np.ones(3), 1, 1, "f8"), np.ones((3, 3, 3)))
"""

    def compiled_after_editing(module):
        with open(tmp_path / f"claire_py/kernels/{module}.py", "a") as file:
            file.write("# An edit.\n")
        before = set(tmp_path.rglob("*.nbc"))
        python(
            "-P", "-c", code, env={"CLAIRE_PY_CACHE": str(tmp_path), "PYTHONPATH": str(tmp_path)}
        )
        return {path.name.split(".")[0] for path in set(tmp_path.rglob("*.nbc")) - before}

    assert compiled_after_editing("vectors") >= {"strain", "vectors"}  # The cache is empty.
    assert compiled_after_editing("vectors") == {"vectors"}
    assert compiled_after_editing("rows") == {"strain"}


def test_every_import_among_kernels_counts_towards_their_version(monkeypatch):
    for path in (ROOT / "claire_py/kernels").glob("[a-z]*.py"):
        read = set()

        def source(name, read=read):
            read.add(name)
            return (ROOT / f"claire_py/kernels/{name}.py").read_bytes()

        monkeypatch.setattr("claire_py.kernels.jit._source", source)
        jit.version_of.__wrapped__(path.stem)
        assert {n[2] for n in imported(path) if n[:2] == ["claire_py", "kernels"]} <= read


@pytest.fixture
def three_threads():
    before = threads.count()
    threads.set_count(3)
    yield
    threads.set_count(before)


@settings(max_examples=50, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(length=st.integers(0, 5000), elements=st.integers(0, 10**9))
def test_shares_cover_their_range_once_and_in_order(three_threads, length, elements):
    assert [i for part in threads.share(range, length, elements) for i in part] == [*range(length)]


def test_all_threads_work_at_once_and_tasks_may_share_work_too(three_threads):
    meeting = threading.Barrier(3, timeout=60)

    def task(n):
        meeting.wait()
        return sum(threads.each(abs, range(-n, 0)))

    assert threads.each(task, [3, 4, 100]) == [6, 10, 5050]


def test_a_helpers_failure_reaches_the_caller(three_threads):
    meeting, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def task(_):
        meeting.wait()
        if threading.current_thread() is not caller:
            raise MemoryError

    with pytest.raises(MemoryError):
        threads.each(task, [0, 1])
    assert threads.each(abs, [-1, -2]) == [1, 2]


def test_idle_helpers_keep_no_array_alive(three_threads):
    meeting = threading.Barrier(3, timeout=60)
    arrays = [np.zeros(1) for _ in range(3)]
    watched = [weakref.ref(array) for array in arrays]
    threads.each(lambda array: (meeting.wait(), array), arrays)
    del arrays
    assert [array() for array in watched] == [None] * 3
