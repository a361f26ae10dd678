"""Orbitals as Molden files."""

import io
import re
from functools import cached_property
from pathlib import Path

import numpy as np
from pyscf import gto
from pyscf.tools import molden

from spamm_tdscf.basis.one_electron import overlap
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.response.analysis.natural_orbitals import NaturalOrbitals
from spamm_tdscf.runtime.files import atomic_file

MOST_PAIRS = 10
ENOUGH = 0.99  # of a state; pairs are written until their weights add up to this
LIGHTEST = 1e-3  # or until they are lighter than this, when their orbitals are mostly the solver's noise


class MoldenWriter:
    """PySCF writes the atoms and the basis. Its orbitals would need a dense overlap matrix."""

    def __init__(self, mol: gto.Mole) -> None:
        self.mol, self._order, self._norms = mol, np.array(molden.order_ao_index(mol)), _norms(mol)

    def write(self, path: Path, pairs: NaturalOrbitals) -> None:
        """Each pair's hole and then its electron. The occupation is the weight, and the energy has a sign."""
        before = np.cumsum(pairs.weights) - pairs.weights
        count = max(int(np.count_nonzero((before < ENOUGH) & (pairs.weights > LIGHTEST))), 1)
        sides = ("hole", -1, pairs.holes), ("electron", 1, pairs.electrons)
        orbitals = [
            (f"{n + 1}{name}", sign * weight, weight, columns[:, n])
            for n, weight in enumerate(pairs.weights[:count])
            for name, sign, columns in sides
        ]
        self.write_orbitals(path, orbitals)

    def write_orbitals(self, path: Path, orbitals: list[tuple[str, float, float, np.ndarray]]) -> None:
        """Each with its name, energy, occupation and coefficients."""
        with atomic_file(path) as file:
            file.write(self._header.encode() + b"[MO]\n")
            for name, energy, occupation, coefficients in orbitals:
                lines = [f" Sym= {name}", f" Ene= {energy:.8f}", " Spin= Alpha", f" Occup= {occupation:.8f}"]
                values = (coefficients * self._norms)[self._order]
                lines += [f"{k:6d} {value:17.10e}" for k, value in enumerate(values.tolist(), 1)]
                file.write("\n".join([*lines, ""]).encode())

    @cached_property
    def _header(self) -> str:
        text = io.StringIO()
        molden.header(self.mol, text, ignore_h=False)
        # PySCF gives the charge that an ECP leaves, where viewers read the element. [core] has the rest.
        return re.sub(
            r"(?m)^([A-Z][a-z]? +\d+ +)\d+ ",
            lambda atom: f"{atom[1]}{gto.charge(atom[1].split()[0])} ",
            text.getvalue(),
        )


def _norms(mol: gto.Mole) -> np.ndarray:
    """Molden's Cartesian functions are each normalised, and PySCF's are not."""
    if not mol.cart:
        return np.ones(mol.nao)
    basis = Basis(mol)
    return np.sqrt(overlap(basis, 1e-8).diagonal())[np.argsort(basis.order)]
