import threading
import weakref

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from claire_py.kernels import threads, vectors
from claire_py.kernels.filters import Taps, filter_along
from claire_py.runtime.world import ALONE
from claire_py.solver import synthetic
from claire_py.solver.continuation import Continuation
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.schedule import Level, Schedule


@pytest.fixture
def three_threads():
    before = threads.count()
    threads.set_count(3)
    yield
    threads.set_count(before)


@settings(max_examples=50, suppress_health_check=list(HealthCheck))
@given(length=st.integers(0, 5000), first=st.integers(0, 40), elements=st.integers(0, 10**9))
def test_pieces_cover_their_range_once(three_threads, length, first, elements):
    counts, ones = np.zeros(first + length + 20, "f4"), np.ones(first + length + 20, "f4")
    threads.share(
        vectors.combination, length, elements, 1.0, counts, 1.0, ones, counts, first=first
    )
    assert counts.tolist() == [0] * first + [1] * length + [0] * 20


def test_a_recorded_step_does_nothing_until_it_is_replayed_and_then_keeps_its_order(three_threads):
    a, b = np.ones((2, 300_000), "f4")

    def step():
        vectors.combine(1, a, 1, b, a)
        vectors.combine(1, a, 1, b, b)

    replay = threads.recorded(step, a)
    assert a.max() == b.max() == 1
    for _ in range(10):
        replay()
    assert {*a.tolist()} == {10946} and {*b.tolist()} == {17711}  # Fibonacci's 21st and 22nd.


def test_tasks_that_post_at_once_keep_their_workspaces_apart(three_threads):
    field = np.random.default_rng(0).random((40, 50, 60), "f4")

    def rolled(shift):
        taps = Taps((np.arange(60)[:, None] - shift) % 60, np.ones((60, 1)))
        return all(
            (filter_along(field, 2, taps) == np.roll(field, shift, 2)).all() for _ in range(9)
        )

    assert threads.each(rolled, range(12)) == [True] * 12


def test_the_count_of_threads_changes_no_bit_of_a_solve(three_threads):
    def velocity():
        level = Level(0.1, steps=2, krylov_steps=3)
        schedule = Schedule("lncc", (level,), Regulariser("yielding", 1), symmetric=True)
        images = synthetic.images(synthetic.cube((40, 48, 36), ALONE))
        return Continuation(images, schedule).run()[0].local

    shared = velocity()
    threads.set_count(1)
    assert np.abs(shared).max() > 0.1
    np.testing.assert_array_equal(shared, velocity())


def test_all_threads_work_at_once_and_tasks_may_share_work_too(three_threads):
    meeting = threading.Barrier(3, timeout=60)

    def task(n):
        meeting.wait()
        return sum(threads.each(abs, range(-n, 0)))

    assert threads.each(task, [3, 4, 100]) == [6, 10, 5050]


def test_a_helpers_failure_reaches_the_caller(three_threads):
    meeting, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def task(_):
        meeting.wait()
        if threading.current_thread() is not caller:
            raise MemoryError

    with pytest.raises(MemoryError):
        threads.each(task, [0, 1])
    assert threads.each(abs, [-1, -2]) == [1, 2]


def test_idle_helpers_keep_no_array_alive(three_threads):
    meeting = threading.Barrier(3, timeout=60)
    arrays = [np.zeros(1) for _ in range(3)]
    watched = [weakref.ref(array) for array in arrays]
    threads.each(lambda array: (meeting.wait(), array), arrays)
    del arrays
    assert [array() for array in watched] == [None] * 3
