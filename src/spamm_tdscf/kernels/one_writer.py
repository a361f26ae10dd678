"""Keeping all ranks but one from writing Numba's cache.

Numba numbers a kernel's signatures as it saves them. Two processes that save at once can take one number, and
leave the code of one signature under the name of another.
"""

from functools import cache

from numba.core import event

from spamm_tdscf.kernels.cache import PACKAGE


class _Reader(event.Listener):
    def on_start(self, started: event.Event) -> None:
        dispatcher = started.data["dispatcher"]
        if (dispatcher.py_func.__module__ or "").startswith(PACKAGE):
            dispatcher._cache.disable()

    def on_end(self, ended: event.Event) -> None:
        """The cache stays off, since saving follows."""


@cache
def leave_cache_to_others() -> None:
    """From now on this process loads the kernels that are cached, and keeps those it compiles to itself."""
    event.register("numba:compile", _Reader())
