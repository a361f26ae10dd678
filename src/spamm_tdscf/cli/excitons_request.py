"""What `spamm-tdscf excitons` was asked to do, and the checks that need no molecule."""

from collections.abc import Sequence
from dataclasses import dataclass

from spamm_tdscf.cli.request import Request


@dataclass(frozen=True, kw_only=True)
class ExcitonsRequest(Request):
    """`nstates` is for each site. Fields for which the command has no options keep their defaults."""

    sites: Sequence[str]
    width_ev: float | None = 0.05  # pigments in proteins have lines about this wide
    curves = ("plot",)  # its table has the Hamiltonian
