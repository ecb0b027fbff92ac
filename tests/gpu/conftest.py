import pytest

from claire_py.runtime import devices


@pytest.fixture(params=["emulated", "real"])
def where(request, monkeypatch):
    """Have --device cuda mean the emulation, and then a real GPU, here and in subprocesses."""
    monkeypatch.setenv("CLAIRE_PY_EMULATE_GPU", str(int(request.param == "emulated")))
    try:
        devices.gpu_count()
    except devices.Obstacle as obstacle:
        pytest.skip(str(obstacle))
    return request.param


@pytest.fixture
def emulated(monkeypatch):
    monkeypatch.setenv("CLAIRE_PY_EMULATE_GPU", "1")


@pytest.fixture
def gpu(where):
    with (opened := devices.opened(0)).session(1 << 30):
        yield opened
