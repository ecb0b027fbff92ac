import numpy as np

from claire_py.kernels import threads
from claire_py.kernels.vectors import dot
from tests.support import python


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
