import shutil

import numpy as np

from claire_py.kernels import jit, threads
from claire_py.kernels.vectors import dot
from tests.support import ROOT, python
from tests.test_imports import imported


def test_sums_keep_their_digits():
    ones = np.full(20_000_001, 1, "f4")
    assert dot(ones, ones) == 20_000_001


def test_the_callers_denormals_survive_our_kernels():
    threads.each(abs, [1, 2, 3])
    dot(*np.ones((2, 9)))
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
        if path.stem == "threads":  # Nothing of it is compiled.
            continue
        read = set()

        def source(name, read=read):
            read.add(name)
            return (ROOT / f"claire_py/kernels/{name}.py").read_bytes()

        monkeypatch.setattr("claire_py.kernels.jit._source", source)
        jit.version_of.__wrapped__(path.stem)
        assert {n[2] for n in imported(path) if n[:2] == ["claire_py", "kernels"]} <= {
            *read,
            "threads",
        }
