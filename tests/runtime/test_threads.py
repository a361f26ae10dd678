"""Loops are cut for the threads that are free."""

from threading import Barrier

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as some

import spamm_tdscf as st
from spamm_tdscf.runtime import ledger, threads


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


def test_the_pools_threads_keep_no_calculations_ledger():
    everyone = Barrier(7, timeout=60)  # no other test has a pool of this size

    def count(_):
        everyone.wait()
        ledger.count("tasks", 1)

    with threads.using_threads(7):
        with ledger.recording() as first:
            threads.for_each(count, range(7))
        threads.for_each(count, range(7))
    assert first.work["tasks"] == 1


def test_many_threads_give_the_bits_of_one():
    mol = st.structures.ppv(3, "sto-3g")
    one, many = (
        st.TDDFT(st.RKS(mol, "cam-b3lyp", "loose", solvent="water", threads=count), nstates=3).run()
        for count in (1, 8)
    )
    assert one.converged.all() and many.mf.e_tot == one.mf.e_tot and np.array_equal(many.e, one.e)
