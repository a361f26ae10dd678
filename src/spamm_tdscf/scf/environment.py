"""A ground state's surroundings, and the terms that they add to its Hamiltonian."""

import hashlib
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pyscf import gto

from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.coulomb import Coulomb
from spamm_tdscf.fock.term import Setup, Term

if TYPE_CHECKING:
    from spamm_tdscf.molecule.environment.charges import PointCharges
    from spamm_tdscf.molecule.environment.solvents import Solvent


class Environment(NamedTuple):
    """Vacuum by default, which imports nothing."""

    point_charges: "PointCharges | None" = None
    solvent: "Solvent | None" = None
    widths: np.ndarray | None = None  # the inverse exponents of PySCF's smeared charges

    @classmethod
    def of(cls, point_charges: Any, solvent: Any) -> "Environment":
        """From the arguments of `RHF`."""
        if point_charges is not None:
            from spamm_tdscf.molecule.environment.charges import resolve_charges

            point_charges = resolve_charges(point_charges)
        if solvent is not None:
            from spamm_tdscf.molecule.environment.solvents import resolve_solvent

            solvent = resolve_solvent(solvent)
        return cls(point_charges if point_charges and len(point_charges.charges) else None, solvent)

    def check(self, mol: gto.Mole) -> None:
        for kind, message in vars(mol).get("_surroundings", {}).items():
            if getattr(self, kind) is None:
                raise InputError(message)
        if self.point_charges:
            from spamm_tdscf.molecule.environment.charges import check_placement

            check_placement(self.point_charges, mol, smeared=self.widths is not None)

    def terms(self, setup: Setup, coulomb: Coulomb) -> list[Term]:
        """As in PySCF, the point charges do not polarise the solvent."""
        terms: list[Term] = []
        if self.point_charges:
            from spamm_tdscf.fock.environment.embedding import Embedding

            terms.append(Embedding(setup, coulomb, self.point_charges, self.widths))
        if self.solvent:
            from spamm_tdscf.fock.environment.continuum import Continuum

            terms.append(Continuum(setup, coulomb, self.solvent))
        return terms

    def __str__(self) -> str:
        return " and ".join(str(part) for part in (self.point_charges, self.solvent) if part) or "vacuum"

    def record(self) -> dict[str, Any]:
        """For JSON. The digest tells one set of charges from another."""
        record: dict[str, Any] = {"point_charges": None, "solvent": None}
        if self.point_charges:
            charges, table = self.point_charges.charges, np.column_stack(self.point_charges)
            digest = hashlib.sha256((table.round(8) + 0.0).astype("<f8").tobytes()).hexdigest()
            record["point_charges"] = {"count": len(charges), "sum": float(charges.sum()), "sha256": digest}
        if solvent := self.solvent:
            constants = {"eps": solvent.eps, "eps_optical": solvent.eps_optical}
            record["solvent"] = {"model": "C-PCM", "name": solvent.name, **constants}
        return record
