import contextlib
import gc
import math
import os
import re

import pytest
from hypothesis import settings

import claire_py
from claire_py import boxes
from claire_py.geometry import move_points
from claire_py.large import paged
from claire_py.pipeline import pose
from claire_py.pipeline.driver import Stages
from claire_py.pose.proposals import Proposals
from claire_py.runtime import devices, memory
from tests.runtime.hosts import Hosts, UnavailableError
from tests.support import bend, centred, phantom, rigid, saved

QUICK = (
    "test_imports",
    "fields/",
    "groupwise/",
    "images/",
    "io/",
    "kernels/test_elementary",
    "kernels/test_fourier",
    "kernels/test_interpolation",
    "kernels/test_polytopes",
    "linear/",
    "maps/",
    "pipeline/test_rules",
    "pipeline/test_schedules",
    "pose/test_blocks",
    "pose/test_ranking",
    "pose/test_verdict",
    "runtime/test_locks",
    "solver/",
)
_NOT_QUICK = re.compile("ranks|is_noticed")  # These start processes, or register.
if "PYTEST_XDIST_WORKER" in os.environ:  # The workers fill the cores already.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(QUICK) and not _NOT_QUICK.search(
            item.name
        ):
            item.add_marker("quick")


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would walk through all that the tests import.


@pytest.fixture(autouse=True)
def quick_tests_register_nothing(request, monkeypatch):
    if request.node.get_closest_marker("quick"):
        monkeypatch.setattr(Stages, "run", lambda *_: pytest.fail("this test is not a quick one"))


@pytest.fixture(scope="session", autouse=True)
def cpu_unless_asked():
    """On a machine with a GPU, only the tests in tests/gpu use it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "FEWEST_VOXELS", math.inf)
        yield


@pytest.fixture
def no_rivals(monkeypatch):
    """Spare the verdict its search for other poses, which takes most of a small, odd run."""
    monkeypatch.setattr(pose, "rival_poses", lambda *_: [])


@pytest.fixture
def short_search(monkeypatch):
    """For a pair whose verdict is not the point: the last two searches are slow to give up."""
    for search in ("turned", "exhaustive"):
        monkeypatch.setattr(Proposals, search, lambda *_: iter([]))


@pytest.fixture
def in_chunks(monkeypatch):
    """Within it, any image counts as large, and a small one has many blocks."""

    @contextlib.contextmanager
    def small_chunks():
        with monkeypatch.context() as patch:
            patch.setattr(memory, "_MOST_CARRIED_WHOLE", 0)
            patch.setattr(boxes, "CHUNK", 4096)
            patch.setattr(paged, "_MOST_FETCHED", 20_000)
            yield

    return small_chunks


@pytest.fixture
def hosts(tmp_path_factory):
    try:
        with Hosts(tmp_path_factory.mktemp("hosts")) as made:
            yield made
    except UnavailableError as error:
        pytest.skip(str(error))


def true_map(points):
    return move_points(rigid(), bend(points))


@pytest.fixture(scope="session")
def truth():
    return true_map


@pytest.fixture(scope="session")
def pair(tmp_path_factory):
    """Files on different grids, one of them oblique and the other flipped."""
    folder = tmp_path_factory.mktemp("pair")
    fixed = phantom((34, 38, 30), centred((34, 38, 30), turn=(0.2, 0.1, -0.15)), true_map)
    moving = phantom((36, 35, 31), centred((36, 35, 31), (-1.9, 2.1, 2.0)))
    return saved(fixed, folder / "fixed.nii.gz"), saved(moving, folder / "moving.nii.gz")


@pytest.fixture(scope="session")
def registered(pair, tmp_path_factory):
    """The folder of a run with no options."""
    folder = tmp_path_factory.mktemp("result")
    claire_py.register(*pair, output=folder, threads=2)
    return folder
