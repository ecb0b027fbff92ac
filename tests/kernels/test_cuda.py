import inspect
import json

import numpy as np
import pytest

import claire_py
from claire_py.runtime import devices
from tests.support import ROOT, apart, centred, phantom, python, refused, report, rigid, run, saved

SIMULATOR = {"NUMBA_ENABLE_CUDASIM": "1"}


def test_each_kernel_matches_its_cpu_twin():
    python(ROOT / "tests/kernels/simulated.py", env=SIMULATOR)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_registration_goes_through_the_gpu_path(tmp_path, ranks):
    move, shape = rigid((0, 0, 0.04), (1, -0.7, 0)), (12, 13)
    files = [
        saved(phantom(shape, centred(shape, 3.5), m), tmp_path / f"{i}.nii")
        for i, m in enumerate((move, None))
    ]
    np.savetxt(tmp_path / "start.mat", np.eye(4))
    options = ["--stages", "rigid", "--metric", "ssd", "--initial", tmp_path / "start.mat"]
    run(
        "register",
        *files,
        "-o",
        tmp_path / "out",
        *options,
        "--device",
        "cuda",
        ranks=ranks,
        env=SIMULATOR,
    )
    on_cpu = claire_py.register(
        *files, stages="rigid", metric="ssd", initial=np.eye(4), device="cpu"
    )
    assert report(tmp_path / "out")["device"] == "cuda"
    assert apart(claire_py.load(tmp_path / "out").affine, on_cpu.affine, planar=True) < 0.02
    assert apart(on_cpu.affine, move, planar=True) < 0.5


def test_kernels_assemble_without_spills_or_float64_arithmetic():
    rows = [
        json.loads(line) for line in python(ROOT / "drivers/gpu_assembly.py").stdout.splitlines()
    ]
    assert len(rows) == 10 and {row["sm"] for row in rows} == {80, 90}
    assert all(
        row["spilled_bytes"] == row["other_float64"] == 0 and row["registers"] <= 168
        for row in rows
    )


def test_our_calls_fit_the_installed_libraries():
    import cupy
    from numba import cuda

    inspect.signature(cupy.zeros).bind((1,), np.float64)
    inspect.signature(cupy.asarray).bind(np.ones(1))
    inspect.signature(cupy.asnumpy).bind(None)
    inspect.signature(cuda.select_device).bind(0)
    assert callable(cupy.cuda.runtime.getDeviceCount) and callable(cupy.cuda.Device.use)
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert hasattr(cupy.ndarray, "__cuda_array_interface__")


@pytest.mark.skipif(not devices.obstacle(), reason="this machine has a GPU")
def test_without_a_gpu(pair, registered, tmp_path):
    assert "--device cpu" in refused("register", *pair, "-o", tmp_path, "--device", "cuda")
    assert report(registered)["device"] == "cpu"
    code = f"import claire_py, sys; claire_py.register(*{list(map(str, pair))}, stages='rigid')"
    code += "; assert 'cupy' not in sys.modules"
    python("-c", code)
