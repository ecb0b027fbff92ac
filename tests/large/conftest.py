import contextlib

import pytest

from claire_py import boxes
from claire_py.runtime import memory
from claire_py.transport import paged


@pytest.fixture
def in_blocks(monkeypatch):
    """Within it, any image counts as large, and a small one has many blocks."""

    @contextlib.contextmanager
    def small_blocks():
        with monkeypatch.context() as patch:
            patch.setattr(memory, "_MOST_CARRIED_WHOLE", 0)
            patch.setattr(boxes, "BLOCK", 4096)
            patch.setattr(paged, "_MOST_FETCHED", 20_000)
            yield

    return small_blocks
