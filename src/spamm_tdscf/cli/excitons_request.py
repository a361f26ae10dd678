"""What `spamm-tdscf excitons` was asked to do, and the checks that need no molecule."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from spamm_tdscf.cli.request import STANDARD_OUTPUT, Request
from spamm_tdscf.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ExcitonsRequest(Request):
    """`nstates` is for each site. Fields for which the command has no options keep their defaults."""

    sites: Sequence[str]
    csv: Path | None = None
    width_ev: float = 0.05  # pigments in proteins have lines about this wide

    def check(self) -> None:
        if not 1e-4 <= self.width_ev < math.inf:
            raise InputError(f"--width-ev must be a number of at least 0.0001, not {self.width_ev}")
        if self.csv == self.json == STANDARD_OUTPUT:
            raise InputError("only one of --csv and --json can go to standard output")
        super().check()

    def named_outputs(self) -> dict[str, Path | None]:
        return super().named_outputs() | {"--csv": self.csv}
