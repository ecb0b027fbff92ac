"""Has glibc keep freed memory for the next array, where it would return it to the system.

Every new field otherwise starts as pages that the system must map and clear, which takes up to
a sixth of a registration. Gaps between kept arrays add a few percent to the peak.
"""

import ctypes
import functools
import platform

ROOM_FOR_GAPS = 1.5
"""Times the predicted peak, which should be allowed if memory is to be kept."""

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4
_KEEPING = {_TRIM_THRESHOLD: -1, _MMAP_MAX: 0}
# Where glibc's own thresholds settle in a process that uses large arrays.
_USUAL = {_TRIM_THRESHOLD: 64 << 20, _MMAP_THRESHOLD: 32 << 20, _MMAP_MAX: 65536}

_keeping = False


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def keep_freed_memory(keep: bool) -> None:
    """Switching this off hands back all that was kept."""
    global _keeping
    library = _glibc()
    if library is None or keep == _keeping:
        return
    _keeping = keep
    for option, value in (_KEEPING if keep else _USUAL).items():
        library.mallopt(option, value)
    if not keep:
        library.malloc_trim(ctypes.c_size_t(0))
