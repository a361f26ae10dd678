"""The memory that a pass over the integrals takes for each of its transition densities."""

from spamm_tdscf.runtime import budget, ranks
from spamm_tdscf.runtime.threads import thread_count

# Exchange sets the peak of a pass. The numbers follow measured peaks.
BLOCK_BYTES = 560e6  # for one pass on two threads, unless memory is short
DENSITY_COPIES = 3  # the density, its transpose, and the running sum
PANELS_PER_THREAD = 3  # the results for both of those, of the task that runs and of some that wait
CAUTION = 2  # near a limit: a pass also holds its results, and one that does not fit ends the job
PANEL_SHARE, LARGEST_PANEL = 0.5, 16e6  # of a density, and in bytes: a task has up to a thousand rows


def build_bytes(
    density: float, panel: float = LARGEST_PANEL, threads: int | None = None, sharers: int | None = None
) -> float:
    """On each rank, for a density of so many bytes in all, of which one task's rows are at most `panel`."""
    panel, sharers = min(panel, PANEL_SHARE * density, LARGEST_PANEL), sharers or ranks.current().size
    rows = min(density / sharers + panel, density)
    return DENSITY_COPIES * rows + PANELS_PER_THREAD * (threads or thread_count()) * panel


def is_full(densities: list[int]) -> bool:
    """Whether a block of densities of these sizes has no room for another like its last.

    Blocks share their screening, so they must not depend on the number of threads.
    """
    more = [*densities, densities[-1]]
    return sum(build_bytes(size, threads=2, sharers=1) for size in more) > BLOCK_BYTES or budget.is_short_of(
        CAUTION * sum(map(build_bytes, more)), "fewer transition densities share a pass over the integrals"
    )
