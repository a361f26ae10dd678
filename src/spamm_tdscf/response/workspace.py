"""The memory that a pass over the integrals takes for each of its transition densities."""

from spamm_tdscf.runtime import budget
from spamm_tdscf.runtime.threads import thread_count

BLOCK_BYTES = 110e6  # of densities in one pass, unless memory is short
# Exchange sets the peak, with two sides for each density. The numbers follow measured peaks.
WAITING_BYTES, WAITING_PANELS = 17e6, 24  # the tasks' results before they are added up: the less of these
DENSITY_COPIES = 4  # the density, its transpose, and both running sums
PANEL_COPIES, PANELS_PER_THREAD = 1, 3  # a task's result as it is added, and each thread's rows of both sums
LARGEST_PANEL = 16e6  # bytes; in a protein or a liquid, a task has about a thousand rows


def build_bytes(density: float, panel: float = LARGEST_PANEL) -> float:
    """For a density of so many bytes, of which one task's rows are at most `panel`."""
    panel = min(panel, density, LARGEST_PANEL)
    panels = (PANEL_COPIES + PANELS_PER_THREAD * thread_count()) * panel
    return min(WAITING_BYTES, WAITING_PANELS * panel) + DENSITY_COPIES * density + panels


def is_full(densities: list[int]) -> bool:
    """Whether a block of densities of these sizes has no room for another like its last."""
    more = [*densities, densities[-1]]
    return sum(more) > BLOCK_BYTES or budget.is_short_of(
        sum(map(build_bytes, more)), "fewer transition densities share a pass over the integrals"
    )
