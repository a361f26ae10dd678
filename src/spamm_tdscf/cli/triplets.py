"""The second half of `spamm-tdscf run --spin-orbit`."""

import logging
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING

from spamm_tdscf.cli import roots
from spamm_tdscf.cli.request import Request
from spamm_tdscf.output import report
from spamm_tdscf.output.fragments import Fragment
from spamm_tdscf.output.spin_orbit import Crossings
from spamm_tdscf.response import TDHF
from spamm_tdscf.response.analysis.spin_orbit_operator import check_potentials
from spamm_tdscf.response.spin_orbit import spin_orbit

if TYPE_CHECKING:
    from spamm_tdscf.checkpoint.store import Checkpoint

_log = logging.getLogger("spamm_tdscf")


class Triplets:
    """With the options of `singlets` that have not yet run. Making it refuses an unfit ECP."""

    def __init__(self, singlets: TDHF, request: Request) -> None:
        check_potentials(singlets.mf.mol)
        self.singlets, self.td, self._request = singlets, copy(singlets), request
        self.td.singlet = False

    def solve(self, checkpoint: "Checkpoint | None") -> None:
        """Before the singlets, so that an instability ends the run early."""
        _log.info("the triplets come first", extra={"phase": "response"})
        if checkpoint:
            checkpoint.turn_to("triplets", replace(self._request, triplet=True))
        roots.solve(self.td, checkpoint)
        if checkpoint:
            checkpoint.turn_to("response", self._request)
        _log.info("now the singlets", extra={"phase": "response"})

    def crossings(self, states: list[report.State], fragments: Sequence[Fragment]) -> Crossings:
        triplets = report.states_of(self.td, fragments)
        return Crossings(states, triplets, self.td.complete_below, spin_orbit(self.singlets, self.td))
