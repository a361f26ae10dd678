"""Energies and forces for the Atomic Simulation Environment."""

from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any, ClassVar

from ase import Atoms, units
from ase.calculators import calculator
from pyscf.data.nist import BOHR

from spamm_tdscf.errors import ConvergenceError, InputError
from spamm_tdscf.molecule.formats.statements import with_info
from spamm_tdscf.molecule.geometry import Geometry
from spamm_tdscf.molecule.reader import read_molecule
from spamm_tdscf.optimization.surface import moved, start_again
from spamm_tdscf.response import TDA, TDHF
from spamm_tdscf.scf import RHF, RKS

MOLECULE = ("charge", "cart", "ecp")
GROUND_STATE = ("accuracy", "point_charges", "solvent", "max_cycle", "comm", "threads")
GRID = ("grid_level", "omega")
EXCITED_STATE = ("nstates", "singlet", "tda", "region")


class Calculator(calculator.Calculator):
    """The ground state, or with `state` the root of that rank, counted from 0. Units are ASE's.

    The `options` are `charge`, `cart` and `ecp` as for `read_molecule`; `accuracy`, `point_charges` (in
    bohr), `solvent`, `grid_level`, `omega`, `max_cycle`, `comm` and `threads` as for `RKS`; and `nstates`,
    `singlet`, `tda` and `region` for the excited state. The region is `TDHF`'s `atoms`, a name that ASE has
    taken. Each geometry starts from the one before, whose results are `mf` and `td`.
    """

    implemented_properties = ["energy", "free_energy", "forces", "dipole"]  # noqa: RUF012
    ignored_changes: ClassVar[set[str]] = {"cell"}  # type: ignore[misc]

    def __init__(self, basis: str, xc: str | None = None, state: int | None = None, **options: Any) -> None:
        self.mf: RHF | None = None
        self.td: TDHF | None = None
        attached = options.pop("atoms", None)
        if attached is not None and not isinstance(attached, Atoms):
            raise InputError("atoms is ASE's, to attach the calculator to; give the holes' atoms as region")
        super().__init__(atoms=attached, basis=basis, xc=xc, state=state, **options)

    def set(self, **changes: Any) -> dict[str, Any]:
        """Any change starts afresh."""
        _check(dict(self.parameters) | changes)
        self.parameters.update(changes)
        self.mf = self.td = None
        self.reset()
        return changes

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """What ASE's trajectories and databases can store."""
        return {name: x for name, x in self.parameters.items() if isinstance(x, str | int | float)}

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """ASE does not compare `info`, which may state the charge."""
        changes: list[str] = super().check_state(atoms, tol)
        if self.atoms is not None and _statements(self.atoms) != _statements(atoms):
            return [*changes, "info"]
        return changes

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Collection[str] = tuple(calculator.all_changes),
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        if system_changes or "energy" not in self.results:
            self.results = {}
            energy = self._run(has_only_moved=set(system_changes) <= {"positions"}) * units.Hartree
            self.results = {"energy": energy, "free_energy": energy}
        assert self.mf is not None
        source, state = (self.mf, ()) if self.td is None else (self.td, (self.parameters["state"],))
        if "forces" in properties:
            self.results["forces"] = source.gradient(*state) * (-units.Hartree / BOHR)
        if "dipole" in properties:
            self.results["dipole"] = source.dipole(*state) * BOHR

    def _run(self, has_only_moved: bool) -> float:
        assert self.atoms is not None
        if self.mf is not None and has_only_moved:
            start_again(self.mf, self.td, moved(self.mf.mol, self.atoms.positions / BOHR))
        else:
            self.mf = self.td = None
            self.mf, self.td = self._methods()
        energy, state = self.mf.kernel(), self.parameters["state"]
        if not self.mf.converged:
            raise ConvergenceError("the ground state has not converged; try a larger max_cycle")
        if self.td is None:
            return energy
        if not self.td.run().converged[state]:
            raise ConvergenceError(f"the excited state {state} has not converged; try a tighter accuracy")
        return float(self.td.e_tot[state])

    def _methods(self) -> tuple[RHF, TDHF | None]:
        given = self.parameters

        def chosen(*names: str) -> dict[str, Any]:
            return {name: given[name] for name in names if given.get(name) is not None}

        assert self.atoms is not None
        mol, xc, state = (
            read_molecule(self.atoms, given["basis"], **chosen(*MOLECULE)),
            given["xc"],
            given["state"],
        )
        mf = RHF(mol, **chosen(*GROUND_STATE)) if xc is None else RKS(mol, xc, **chosen(*GROUND_STATE, *GRID))
        if state is None:
            return mf, None
        options = {"nstates": state + 1, "atoms": given.get("region")} | chosen("nstates", "singlet")
        return mf, (TDA if given.get("tda") else TDHF)(mf, **options)


def _statements(atoms: Atoms) -> list[int]:
    stated = with_info(Geometry("the Atoms", [], atoms.positions, None, "angstrom"), atoms.info)
    return [stated.charge or 0, stated.multiplicity or 1]


def _check(given: dict[str, Any]) -> None:
    known = ("basis", "xc", "state", *MOLECULE, *GROUND_STATE, *GRID, *EXCITED_STATE)
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"Calculator has no option {unknown[0]!r}; it takes {', '.join(known)}")
    for needed, names in (("xc", GRID), ("state", EXCITED_STATE)):
        if given[needed] is None and (idle := [name for name in names if given.get(name) is not None]):
            raise InputError(f"{idle[0]} has no effect without {needed}")
    state, count = given["state"], given.get("nstates")
    if state is not None and (isinstance(state, bool) or not isinstance(state, Integral) or state < 0):
        raise InputError(f"state must be None for the ground state, or a whole number from 0, not {state!r}")
    if state is not None and isinstance(count, Integral) and count <= state:
        raise InputError(f"state = {state} counts from 0, and so is not among nstates = {count}")
    if given.get("tda") not in (None, True, False):
        raise InputError(f"tda must be True or False, not {given['tda']!r}")
