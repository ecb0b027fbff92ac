"""Which device is taken, and what is said when a GPU cannot be."""

import ctypes
import sys

import numpy as np
import pytest

import claire_py
from claire_py.cli.doctor import findings
from claire_py.kernels import vectors
from claire_py.runtime import devices
from tests.support import centred, phantom, python, refused, rigid

PAIR = [
    phantom((25, 27), centred((25, 27)), move) for move in (rigid((0, 0, 0.1), (1, 0, 0)), None)
]


class Driver:
    """libcuda's answers, for a machine with one GPU."""

    def __init__(self, status=0, version=13020, capability=(9, 0)):
        self.cuInit = lambda _: status
        self.cuDeviceGetCount = lambda out: self.answer(out, 1)
        self.cuDriverGetVersion = lambda out: self.answer(out, version)
        self.cuDeviceGetAttribute = lambda out, part, _: self.answer(out, capability[part - 75])

    @staticmethod
    def answer(out, value):
        ctypes.cast(out, ctypes.POINTER(ctypes.c_int))[0] = value


@pytest.fixture
def with_driver(monkeypatch, no_rivals):
    def install(driver):
        real = ctypes.CDLL
        monkeypatch.setattr(
            ctypes,
            "CDLL",
            lambda name, *a, **k: driver if "cuda" in str(name) else real(name, *a, **k),
        )

    monkeypatch.delenv("CLAIRE_PY_EMULATE_GPU", raising=False)
    monkeypatch.setattr(devices, "FEWEST_VOXELS", 0)
    monkeypatch.setitem(sys.modules, "cupy", None)
    return install


def gpu_lines():
    return [line for topic, line in findings() if topic == "GPU"]


@pytest.mark.parametrize(
    ("driver", "words"),
    [
        (Driver(), "CuPy is not installed; pip install 'claire-py[gpu]'"),
        (Driver(version=12040), "'claire-py[gpu-cuda12]'"),
        (Driver(capability=(7, 0)), "'claire-py[gpu-cuda12]'"),
        (Driver(status=803), "error 803; see what nvidia-smi says"),
    ],
)
def test_auto_warns_of_a_gpu_that_it_cannot_use(with_driver, driver, words):
    with_driver(driver)
    report = claire_py.register(*PAIR, stages="rigid").report
    assert report["device"] == "cpu" and words in report["warnings"][0]
    with pytest.raises(claire_py.InputError) as caught:
        claire_py.register(*PAIR, stages="rigid", device="cuda")
    (line,) = gpu_lines()
    assert words in str(caught.value) and words in line and "unusable" in line


def test_auto_is_silent_where_there_is_no_gpu(with_driver):
    with_driver(Driver(status=100))
    assert not claire_py.register(*PAIR, stages="rigid").report["warnings"]
    assert gpu_lines() == ["none: the NVIDIA driver shows no GPU"]


def test_doctor_runs_a_kernel(where, monkeypatch):
    assert "a kernel and cuFFT ran on it" in gpu_lines()[0]
    monkeypatch.setattr(vectors, "dot", lambda *_: 0.0)
    assert "unusable: it does not work (a kernel gave a wrong sum)" in gpu_lines()[0]


def test_auto_takes_the_gpu_unless_the_pair_is_small(where, monkeypatch, no_rivals):
    for fewest, device in ((25 * 27 + 1, "cpu"), (25 * 27, "cuda")):
        monkeypatch.setattr(devices, "FEWEST_VOXELS", fewest)
        report = claire_py.register(*PAIR, stages="rigid").report
        assert (report["device"], report["warnings"]) == (device, [])


def test_auto_keeps_within_a_tight_cap_on_the_host(emulated, monkeypatch, no_rivals):
    monkeypatch.setattr(devices, "FEWEST_VOXELS", 0)
    report = claire_py.register(*PAIR, stages="rigid", memory="900M").report
    assert report["device"] == "cpu" and "allow each rank 2G" in report["warnings"][0]


def test_a_gpu_that_is_full_is_an_obstacle(emulated, monkeypatch):
    for size, words in (("50M", "only 50 MiB"), ("much", "CLAIRE_PY_GPU_MEMORY cannot be 'much'")):
        monkeypatch.setenv("CLAIRE_PY_GPU_MEMORY", size)
        with pytest.raises(claire_py.InputError, match=words):
            claire_py.register(*PAIR, device="cuda")


def test_one_rank_without_a_gpu_stops_all(pair, tmp_path):
    words = ["register", *pair, "-o", tmp_path, "--device", "cuda"]
    second = [":", "-n", "1", "env", "CLAIRE_PY_EMULATE_GPU=0", sys.executable, "-m", "claire_py"]
    env = {"CLAIRE_PY_EMULATE_GPU": "1", "CUDA_VISIBLE_DEVICES": ""}
    line = refused(*words, *second, *words, ranks=2, env=env)
    assert "on rank 1, " in line and "NVIDIA driver" in line


def test_a_run_on_the_cpu_never_loads_cupy(pair):
    code = f"import claire_py, sys; claire_py.register(*{list(map(str, pair))}, stages='rigid')"
    python("-c", code + "; assert 'cupy' not in sys.modules")


@pytest.mark.parametrize("asked", [{"optimizer": "tao"}, {"fft": "mpi4py-fft"}], ids=str)
def test_a_solve_without_a_gpu_path_leaves_the_start_there(emulated, no_rivals, asked):
    options = {"stages": "affine,diffeo", "metric": "ssd", "beta": 0.1, **asked}
    mixed, plain = (claire_py.register(*PAIR, device=name, **options) for name in ("cuda", "cpu"))
    assert [stage["device"] for stage in mixed.report["stages"]] == ["cuda", "cpu"]
    assert "does not run on a GPU" in mixed.report["warnings"][0]
    assert np.abs(mixed.warp.get_fdata() - plain.warp.get_fdata()).max() < 0.1
