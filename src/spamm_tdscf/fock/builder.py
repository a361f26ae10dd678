"""Our Coulomb and exchange builders behind PySCF's `get_jk`."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto, scf

from spamm_tdscf.accuracy import Accuracy, resolve_accuracy
from spamm_tdscf.basis.checks import check_molecule
from spamm_tdscf.basis.pairs import shell_pairs
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.coulomb import Coulomb
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.fock.exchange import Exchange
from spamm_tdscf.matrix import SpammMatrix

PRESET_MARGIN = 100  # PySCF's convergence tests expect less noise than our own solvers do
SYMMETRY_SHARE = 0.1  # of tau_2e: a smaller asymmetry of a density is lost in screening anyway
DENSITIES_PER_PASS = 8  # bounds the work space, whatever PySCF asks for at once


class JKBuilder:
    """`mf.get_jk = JKBuilder(mol).get_jk` speeds up any PySCF calculation.

    An `Accuracy` is used as given. A preset screens a hundred times more tightly than it does in `RHF`.
    Made from `mf` in place of `mol`, it knows the density for calls that give none, such as `mf.get_j()`.
    """

    def __init__(self, mol: gto.Mole | scf.hf.SCF, accuracy: Accuracy | str = "normal") -> None:
        self._mf = mol if isinstance(mol, scf.hf.SCF) else None
        self.accuracy = resolve_accuracy(accuracy)
        if isinstance(accuracy, str):
            self.accuracy = Accuracy(tau_2e=self.accuracy.tau_2e / PRESET_MARGIN)
        self._prepare(mol if self._mf is None else self._mf.mol)

    def _prepare(self, mol: gto.Mole) -> None:
        check_molecule(mol, closed_shell=False)
        self.mol, self._identity = mol, _identity(mol)
        basis = self._basis = Basis(mol)
        pairs = shell_pairs(basis, self.accuracy.tau_pair)
        self._coulomb = cache(lambda: Coulomb(basis, pairs))
        self._exchange = cache(lambda share: Exchange(basis, pairs, share))

    def get_jk(
        self,
        mol: gto.Mole | None = None,
        dm: ArrayLike | None = None,
        hermi: int = 1,
        with_j: bool = True,
        with_k: bool = True,
        omega: float | None = None,
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """J and K of one dense density or a stack of them, as `pyscf.scf.hf.get_jk` gives them.

        A positive `omega` selects the long range, erf(omega r) / r, and a negative one the short range.
        """
        mol = self.mol if mol is None else mol
        if _identity(mol) != self._identity:  # PySCF's scanners and optimisers move the atoms
            self._prepare(mol)
        if dm is None:
            if self._mf is None:
                raise InputError("no density is given; pass dm, or make the builder with JKBuilder(mf)")
            dm = self._mf.make_rdm1()
        dm, size = np.asarray(dm), self._basis.size
        if dm.shape[-2:] != (size, size):
            raise InputError(f"the density has the shape {dm.shape}, but the molecule has {size} functions")
        if np.iscomplexobj(dm):
            real, imaginary = (self.get_jk(mol, x, 0, with_j, with_k, omega) for x in (dm.real, dm.imag))
            j, k = (x if x is None or y is None else x + 1j * y for x, y in zip(real, imaginary))
            return j, k
        omega = float(mol.omega if omega is None else omega)
        share = ExactExchange(float(omega <= 0), float(np.sign(omega)), abs(omega))
        symmetric = hermi == 1 and np.allclose(
            dm, dm.swapaxes(-1, -2), rtol=0, atol=SYMMETRY_SHARE * self.accuracy.tau_2e
        )
        j = self._each(dm, lambda ds: self._coulomb_matrices(ds, share)) if with_j else None
        k = (
            self._each(dm, lambda ds: self._exchange(share)(ds, self.accuracy.tau_2e, symmetric))
            if with_k
            else None
        )
        return j, k

    def _coulomb_matrices(self, densities: list[SpammMatrix], share: ExactExchange) -> list[SpammMatrix]:
        build, tau = self._coulomb(), self.accuracy.tau_coulomb
        if not share.long_range:
            return build(densities, tau)
        long_range = build(densities, tau, omega=share.omega)
        return [x - y for x, y in zip(build(densities, tau), long_range)] if share.full else long_range

    def _each(self, dm: np.ndarray, build: Callable[[list[SpammMatrix]], list[SpammMatrix]]) -> np.ndarray:
        stack, order = dm.reshape(-1, *dm.shape[-2:]), np.ix_(self._basis.order, self._basis.order)
        out = np.empty(stack.shape)
        for first in range(0, len(stack), DENSITIES_PER_PASS):
            densities = [self._basis.from_pyscf(d) for d in stack[first : first + DENSITIES_PER_PASS]]
            for matrix, result in zip(build(densities), out[first:]):
                result[order] = matrix.to_dense()
        return out.reshape(dm.shape)


def _identity(mol: gto.Mole) -> tuple:
    """Everything that the integrals depend on; the first entries of `_env` are settings, not data."""
    return mol._atm.tobytes(), mol._bas.tobytes(), mol._env[gto.PTR_ENV_START :].tobytes(), bool(mol.cart)
