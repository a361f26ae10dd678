"""What `spamm-tdscf spectrum` was asked to do, and the checks that need no molecule."""

import math
from dataclasses import dataclass

from spamm_tdscf.cli.request import Request
from spamm_tdscf.errors import InputError

POINTS_PER_DAMPING, FEWEST_POINTS, MOST_POINTS = 5, 101, 20_000
WIDEST = 2_000  # times the damping


@dataclass(frozen=True, kw_only=True)
class SpectrumRequest(Request):
    """The fields that concern single states keep their defaults: the command has no options for them."""

    from_ev: float
    to_ev: float
    damping_ev: float = 0.124  # 1000 / cm
    points: int | None = None

    @property
    def smooth_points(self) -> int:
        """As many as draw the curve without corners."""
        dampings = (self.to_ev - self.from_ev) / self.damping_ev
        return max(round(POINTS_PER_DAMPING * dampings) + 1, FEWEST_POINTS)

    @property
    def window(self) -> str:
        return f"from {self.from_ev} to {self.to_ev} eV, damping {self.damping_ev} eV"

    def check(self) -> None:
        if not 0 <= self.from_ev < self.to_ev < math.inf:
            raise InputError(
                f"--from-ev must be at least 0 and below --to-ev, not {self.from_ev} and {self.to_ev}"
            )
        if not 0 < self.damping_ev < math.inf:
            raise InputError(f"--damping-ev must be a positive number, not {self.damping_ev}")
        if self.to_ev - self.from_ev > WIDEST * self.damping_ev:
            raise InputError(
                f"the window is more than {WIDEST:,} times --damping-ev; take a larger damping or a narrower "
                "window, or `run` for single states"
            )
        if self.points is not None and not 2 <= self.points <= MOST_POINTS:
            raise InputError(f"--points must be from 2 to {MOST_POINTS:,}, not {self.points}")
        if self.axis == "nm" and not self.from_ev:
            raise InputError("--axis nm needs a --from-ev above 0, where the wavelength is infinite")
        super().check()
