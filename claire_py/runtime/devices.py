"""Chooses each rank's GPU, or the CPU."""

import ctypes
import importlib.util
import os

from claire_py.errors import InputError
from claire_py.kernels.linear_sums import CPU, Device
from claire_py.parallel.world import World


def obstacle() -> str:
    """Say why no GPU can be used. The cheap tests come first: CuPy takes a second to import."""
    if os.environ.get("NUMBA_ENABLE_CUDASIM") == "1":
        return ""
    try:
        driver, count = ctypes.CDLL("libcuda.so.1"), ctypes.c_int()
    except OSError:
        return "there is no NVIDIA driver"
    if driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)) or not count.value:
        return "the NVIDIA driver shows no GPU"
    if not all(map(importlib.util.find_spec, ("cupy", "numba_cuda"))):
        return "CuPy or numba-cuda is missing (pip install 'claire-py[gpu]')"
    return ""


def choose(name: str, world: World) -> Device:
    if name == "cpu":
        return CPU
    device = CPU
    with world.together():
        if not (cause := obstacle()):
            try:
                from claire_py.kernels.cuda.device import Gpu

                device = Gpu(world.node_rank)
            except (
                Exception
            ) as error:  # The driver, CuPy and the compiler each have their own kinds.
                cause = f"the GPU does not work ({str(error).strip().splitlines()[0]})"
        if cause and name == "cuda":
            raise InputError(f"--device cuda cannot run: {cause}; use --device cpu")
    return device


def used(device: Device, world: World) -> str:
    """Return "cuda" if every rank ended on its GPU, "cpu" if none did, and otherwise both."""
    return {0: "cpu", world.size: "cuda"}.get(int(world.sum(device.name == "cuda")), "cuda and cpu")
