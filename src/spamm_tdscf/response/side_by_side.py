"""The same algebra on several roots at once.

One product of small amplitudes is too short to keep even two threads busy, whereas a root each is not.
"""

from collections.abc import Callable, Iterable, Iterator
from contextvars import copy_context
from itertools import islice
from typing import TypeVar

from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.stack import AT_ONCE
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.threads import for_each, thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")

WORKSPACE = 40e6  # bytes of amplitudes that are worked on together; larger ones fill the threads singly


def side_by_side(
    work: Callable[[Item], Result], items: Iterable[Item], like: SpammMatrix
) -> Iterator[Result]:
    """`map`, for amplitudes of about the size of `like`. Ranks must keep one order, so go one by one."""
    if (
        ranks.current()
        or thread_count() == 1
        or (count := min(int(WORKSPACE / (like.nbytes + 1)), AT_ONCE)) < 2
    ):
        yield from map(work, items)
        return
    items = iter(items)
    while group := list(islice(items, count)):
        with ledger.activity("algebra"):
            results = for_each(lambda task: task[0].run(work, task[1]), [(copy_context(), x) for x in group])
        del group
        while results:
            yield results.pop(0)
