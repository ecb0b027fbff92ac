"""The CUDA source builds for real GPUs, and the emulation asks no less than CuPy does."""

import inspect
import re
import sys

import numpy as np
import pytest

from claire_py.kernels import vectors
from claire_py.kernels.cuda import emulation
from claire_py.kernels.cuda.emulation import arrays, cufft
from claire_py.kernels.cuda.emulation.stream import COUNTS
from claire_py.kernels.cuda.launching import SIGNATURE, SOURCES, source_of
from claire_py.runtime import devices

FILES = sorted(path.name for path in SOURCES.glob("*.cu"))
needs_cupy = pytest.mark.skipif(
    sys.platform != "linux", reason="only Linux gets CuPy for the tests"
)


@needs_cupy
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_each_kernel_compiles_with_nvrtc_and_spills_nothing(architecture):
    from cupy_backends.cuda.libs import nvrtc

    for name in FILES:
        program = nvrtc.createProgram(source := source_of(name), name, (), ())
        nvrtc.compileProgram(program, ["-std=c++17", f"-arch={architecture}", "--ptxas-options=-v"])
        log = nvrtc.getProgramLog(program)
        found = re.findall(
            r"properties for (\w+)\n.*?(\d+) bytes stack.* (\d+) bytes spill st", log
        )
        assert {one[0] for one in found} == set(dict(SIGNATURE.findall(source))), log
        assert all(one[1:] == ("0", "0") for one in found) and "warning" not in log, log


def test_each_kernel_is_launched_from_somewhere():
    wrappers = "".join(path.read_text("utf-8") for path in SOURCES.parent.glob("*.py"))
    launched = set(re.findall(r'Kernel\("(\w+)", "(\w+)"\)', wrappers))
    assert launched == {
        (name[:-3], kernel) for name in FILES for kernel, _ in SIGNATURE.findall(source_of(name))
    }


def parameters(function):
    """Compiled functions have their signature only in their first line of documentation."""
    try:
        return [name for name in inspect.signature(function).parameters if name != "self"]
    except ValueError:
        listed = re.match(r"\s*[\w.]+\((.*?)\)( ->.*)?$", function.__doc__, re.MULTILINE)[1]
        parts = re.sub(r"\(.*?\)", "", listed).split(",")
        names = [re.findall(r"\w+", re.split("[=:]", part)[0]) for part in parts]
        return [words[-1] for words in names if words and words[-1] != "self"]


@needs_cupy
def test_the_array_functions_on_offer_fit_the_installed_cupy():
    import cupy

    for owner, offered in ((cupy, arrays.FUNCTIONS), (cupy.ndarray, arrays.METHODS)):
        for name, ours in offered.items():
            assert parameters(getattr(owner, name))[: len(ours.split())] == ours.split(), name


@needs_cupy
def test_the_stand_in_has_nothing_that_the_installed_cupy_lacks():
    import cupy

    def find(root, path):
        for name in path.split("."):
            root = getattr(root, name)
        return root

    calls = """
        empty zeros RawModule RawModule.get_function ndarray.get ndarray.set cuda.Device
        cuda.using_allocator cuda.Stream cuda.Stream.synchronize cuda.Stream.begin_capture
        cuda.Stream.end_capture cuda.Graph.launch cuda.MemoryPool.malloc cuda.MemoryPool.used_bytes
        cuda.MemoryPool.free_all_blocks cuda.PinnedMemoryPool.malloc cuda.runtime.memGetInfo
        cuda.PinnedMemoryPool.free_all_blocks cuda.runtime.getDeviceProperties cuda.Device.use
    """
    for path in calls.split():
        ours, theirs = (parameters(find(root, path)) for root in (emulation, cupy))
        assert ours[:1] == theirs[: len(ours[:1])] and set(ours) <= set(theirs), path
    for path in ("PlanNd", "PlanNd.fft"):
        ours, theirs = (parameters(find(root, path)) for root in (cufft, cupy.cuda.cufft))
        assert ours == theirs[: len(ours)], path
    for name in ("CUFFT_R2C", "CUFFT_C2R", "CUFFT_FORWARD", "CUFFT_INVERSE"):
        assert getattr(cufft, name) == getattr(cupy.cuda.cufft, name)
    assert (
        issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
        and cupy.cuda.Stream.null.ptr == 0
    )


def test_arrays_refuse_the_host(gpu):
    there, here = gpu.zeros((2, 3), "f4"), np.zeros((2, 3), "f4")
    for misuse in (np.asarray, here.__iadd__, lambda x: x + here, lambda x: np.array([x, x])):
        with pytest.raises(TypeError):
            misuse(there)
    with pytest.raises(TypeError):
        there.max(initial=0)


def test_the_emulation_counts_launches_and_waits(emulated):
    with (gpu := devices.opened(0)).session(1 << 30):
        x = gpu.put(np.ones(5, "f4"))
        step = gpu.replayable(lambda: [vectors.combine(1, x, 1, x, x) for _ in range(3)])
        before = COUNTS.launches, COUNTS.waits
        step(), step()
        sums = vectors.dot(x, x), vectors.dot(x[:1], x[:1])
        assert list(map(float, sums)) == [5 * 64**2, 64**2]
        assert (COUNTS.launches - before[0], COUNTS.waits - before[1]) == (4, 1)
        with pytest.raises(RuntimeError, match="captured"):
            gpu.replayable(lambda: gpu.get(x))()
