"""The same work on several roots or densities at once.

One operation on a small matrix is too short to keep even two threads busy, whereas a matrix each is not.
"""

from collections.abc import Callable, Iterable, Iterator
from contextvars import copy_context
from itertools import islice
from typing import TypeVar

from spamm_tdscf.runtime import budget, ledger, ranks
from spamm_tdscf.runtime.threads import for_each, thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")

WORKSPACE = 40e6  # bytes of matrices that are worked on together; larger ones fill the threads singly
SMALLEST = 280e3  # bytes; the work on a smaller matrix is mostly Python, where threads only hinder each other
MOST_AT_ONCE = 16


def side_by_side(
    work: Callable[[Item], Result], items: Iterable[Item], size: float, activity: str = "algebra"
) -> Iterator[Result]:
    """`map`, for matrices of about `size` bytes. Ranks must keep one order, so go one by one."""
    count = min(int(WORKSPACE / (size + 1)), MOST_AT_ONCE) if size >= SMALLEST else 1
    if ranks.current() or thread_count() == 1 or count < 2 or budget.is_tight():
        yield from map(work, items)
        return
    items = iter(items)
    while group := list(islice(items, count)):
        with ledger.activity(activity):
            results = for_each(lambda task: task[0].run(work, task[1]), [(copy_context(), x) for x in group])
        del group
        while results:
            yield results.pop(0)
