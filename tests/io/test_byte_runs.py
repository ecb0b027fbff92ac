import gzip

import numpy as np
import pytest

from claire_py.io.byte_runs import SharedFile
from claire_py.runtime.world import ALONE


@pytest.mark.parametrize("length", [0xFFFF, 3 * 0xFFFF + 1, 5000])
def test_noise_is_stored_and_the_rest_squeezed_in_one_gzip_stream(tmp_path, length):
    noise = np.random.default_rng(0).integers(256, size=(1, length), dtype="u1")
    runs = [noise, np.zeros((2, 300_000), "u1"), noise[:, ::-1]]
    file = SharedFile(path := tmp_path / "a.gz", ALONE, b"header", compress=True)
    for run in runs:
        file.append_run(run, 0, run.nbytes)
    file.close()
    assert gzip.decompress(path.read_bytes()) == b"header" + b"".join(r.tobytes() for r in runs)
    assert path.stat().st_size < 2.2 * length + 10_000
