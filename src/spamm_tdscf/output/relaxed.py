"""Each state's dipole and the change of each atom's charge, once the orbitals have relaxed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from pyscf.data.nist import AU2DEBYE

from spamm_tdscf.molecule.roster import roster_of

if TYPE_CHECKING:
    from spamm_tdscf.response import TDHF
    from spamm_tdscf.scf import RHF

NAMED_ATOMS, SMALLEST_NAMED = 3, 0.005  # of each sign; and the change of charge that would print as zero


class Relaxed(NamedTuple):
    """The fields are keys of a state's JSON."""

    dipole: list[float]
    charge_changes: list[float]

    @classmethod
    def of(cls, td: "TDHF", state: int) -> "Relaxed | None":
        """None for a root that has not converged."""
        return (
            cls(td.dipole(state).tolist(), td.charge_changes(state).tolist()) if td.converged[state] else None
        )


def relaxed_table(mf: "RHF", states: Sequence[Relaxed | None]) -> list[str]:
    """Its lines, after an empty one; none if no state is relaxed."""
    lines = ["", f"{'state':>5} {'dipole/debye':>13} {'change/debye':>13}  largest changes of charge"]
    for number, state in enumerate(states, start=1):
        if state:
            dipole, changes = map(np.array, state)
            order = np.argsort(-changes)
            ends = dict.fromkeys([*order[:NAMED_ATOMS], *order[::-1][:NAMED_ATOMS]])
            atoms = [atom for atom in ends if abs(changes[atom]) > SMALLEST_NAMED]
            named = [f"{name} {x:+.2f}" for name, x in zip(roster_of(mf.mol).labels(atoms), changes[atoms])]
            size, change = (AU2DEBYE * np.linalg.norm(x) for x in (dipole, dipole - mf.dipole()))
            lines.append(f"{number:5d} {size:13.2f} {change:13.2f}  {', '.join(named)}")
    return lines if any(states) else []
