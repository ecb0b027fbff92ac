"""Counts what a GPU is asked to do: from the emulation's own counts, or else through CUPTI."""

import contextlib
import ctypes
import re
from dataclasses import dataclass

from claire_py.kernels.cuda.emulation.stream import COUNTS
from claire_py.runtime import devices

_DRIVER_CALLS, _ON_ENTRY = 1, 0
_LAUNCH = re.compile(r"cu(Launch|GraphLaunch|Memcpy|Memset)")
_WAIT = re.compile(r"cu(Stream|Ctx|Event)Synchronize|cuMemcpy(DtoH|HtoD)?(_v2)?$")


@dataclass
class Calls:
    """launches: kernels, copies and graphs. waits: of the host for the GPU."""

    launches: int = 0
    waits: int = 0


class _Call(ctypes.Structure):
    _fields_ = (("site", ctypes.c_int), ("name", ctypes.c_char_p))


@contextlib.contextmanager
def counting():
    calls = Calls()
    with (_emulated if devices.emulating() else _real)(calls):
        yield calls


@contextlib.contextmanager
def _emulated(calls):
    launches, waits = COUNTS.launches, COUNTS.waits
    yield
    calls.launches, calls.waits = COUNTS.launches - launches, COUNTS.waits - waits


@contextlib.contextmanager
def _real(calls):
    """It sees every call to the driver, those of cuFFT and CuPy too. Use one thread."""
    from cuda.pathfinder import load_nvidia_dynamic_lib

    cupti, capturing = ctypes.CDLL(load_nvidia_dynamic_lib("cupti").abs_path), []

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int, ctypes.c_uint, ctypes.POINTER(_Call))
    def heard(_, domain, number, call):
        if call.contents.site == _ON_ENTRY:
            name = call.contents.name.decode()
            if name.startswith(("cuStreamBeginCapture", "cuStreamEndCapture")):
                capturing[:] = [True] * ("Begin" in name)
            calls.launches += bool(_LAUNCH.match(name)) and not capturing
            calls.waits += bool(_WAIT.match(name))

    subscriber = ctypes.c_void_p()
    if cupti.cuptiSubscribe(ctypes.byref(subscriber), heard, None):
        raise SystemExit("CUPTI is in use, or not allowed here")
    cupti.cuptiEnableDomain(1, subscriber, _DRIVER_CALLS)
    try:
        yield
    finally:
        cupti.cuptiUnsubscribe(subscriber)
