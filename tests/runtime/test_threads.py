"""Loops are cut for the threads that are free."""

from threading import Barrier

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as some

from spamm_tdscf.runtime import threads


@settings(derandomize=True, deadline=None, max_examples=50)
@given(some.integers(0, 10**6), some.integers(1, 2000), some.integers(2000, 10**6), some.integers(1, 128))
def test_cuts_cover_the_work_in_tasks_of_a_fair_size(total, least, most, count):
    with threads.using_threads(count):
        ends = threads.cuts(total, least, most)
    sizes = np.diff(ends)
    assert (ends[0], ends[-1]) == (0, total)
    assert min(least, total) <= sizes.min() and sizes.max() < most + least
    assert count == 1 or total < 4 * least or len(sizes) > 1


def test_a_loop_is_not_cut_while_all_threads_are_at_work():
    both = Barrier(2, timeout=60)

    def inner(_):
        both.wait()
        ends = threads.cuts(10_000, 100, 10_000)
        both.wait()
        return ends

    with threads.using_threads(2):
        assert threads.for_each(inner, range(2)) == [[0, 10_000]] * 2
        assert threads.free_threads() == 2
