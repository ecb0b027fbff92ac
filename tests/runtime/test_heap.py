import json
import platform

import pytest

from tests.support import python

# In a process of its own, since the allocator's settings are the whole process's.
_FREEING = """
import json, numpy, psutil
from claire_py.runtime.heap import keep_freed_memory
from claire_py.runtime.run import running

def resident():
    return psutil.Process().memory_info().rss

with running(count=1):
    start = resident()
    keep_freed_memory(True)
    numpy.ones(200_000_000, "u1")
    during = resident()
after = resident()
numpy.ones(200_000_000, "u1")
print(json.dumps([(size - start) / 1e6 for size in (during, after, resident())]))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is told to keep memory")
def test_freed_memory_is_kept_only_until_the_run_ends():
    during, after, later = json.loads(python("-c", _FREEING).stdout)
    assert during > 180
    assert max(after, later) < 20
