"""A converged ground state, ours or PySCF's, brought to the accuracy that the response asks for."""

from copy import copy
from dataclasses import replace
from typing import Any

from pyscf import scf

from spamm_tdscf.accuracy import Accuracy, resolve_accuracy
from spamm_tdscf.basis import one_electron
from spamm_tdscf.errors import InputError
from spamm_tdscf.matrix import products
from spamm_tdscf.scf.attributes import GROUND_STATE_CHANGES
from spamm_tdscf.scf.hamiltonian import Hamiltonian, congruence
from spamm_tdscf.scf.loop import Progress, refined
from spamm_tdscf.scf.methods import OVERLAP_CUTOFF, RHF, RKS
from spamm_tdscf.scf.pyscf_checks import check_pyscf
from spamm_tdscf.scf.state import GroundState, suffices

SAME_ENERGY = 1e-4  # hartree per atom, at the default accuracy or better


def adopt(mf: Any, accuracy: Accuracy | str | None) -> GroundState:
    if accuracy is not None:
        resolve_accuracy(accuracy)
    if not isinstance(mf, RHF):
        return _from_pyscf(mf, accuracy or "normal")
    mf._check_attributes(GROUND_STATE_CHANGES)
    state = _converged(mf if mf.e_tot is not None else mf.run())
    if accuracy is None or accuracy == mf.accuracy:
        return state
    wanted = resolve_accuracy(accuracy, state.smallest_overlap)
    grid_follows = state.quadrature and getattr(mf, "grid_level", None) is None
    if suffices(state.accuracy, wanted) and not (
        grid_follows and wanted.grid_level > state.accuracy.grid_level
    ):
        engine = copy(state.interaction)
        engine.accuracy = wanted = replace(wanted, grid_level=state.accuracy.grid_level)
        return replace(state, accuracy=wanted, interaction=engine)
    tighter = copy(mf)
    tighter.accuracy, tighter.restart, tighter.callback = accuracy, mf.snapshot(), None
    return _converged(tighter.run())


def _converged(mf: RHF) -> GroundState:
    if not mf.converged:
        raise InputError("the ground state has not converged, so its excitation energies would be wrong")
    return mf.state


class _FromPyscf(RKS):
    """Our own iteration from PySCF's density, which takes one cycle if that is converged well enough."""

    def __init__(self, mf: Any, accuracy: Accuracy | str) -> None:
        kohn_sham = isinstance(mf, scf.hf.KohnShamDFT)
        xc, level = (mf.xc, mf.grids.level) if kohn_sham else ("hf", None)
        super().__init__(mf.mol, xc, accuracy, grid_level=level)
        self._theirs = mf

    def _start(self, hamiltonian: Hamiltonian) -> Progress:
        basis, tau = hamiltonian.basis, hamiltonian.tau * hamiltonian.root.smallest
        root = products(
            [(1.0, one_electron.overlap(basis, OVERLAP_CUTOFF), hamiltonian.root.matrix)], tau, tau, True
        )
        self._given = congruence(root, basis.from_pyscf(self._theirs.make_rdm1() / 2), tau)
        return refined(hamiltonian, Progress(self._given, None, 1.0, residual=0.0))


def _from_pyscf(mf: Any, accuracy: Accuracy | str) -> GroundState:
    check_pyscf(mf, resolve_accuracy(accuracy))
    ours = _FromPyscf(mf, accuracy).run()
    state = _converged(ours)
    theirs = mf.e_tot - mf.scf_summary.get("dispersion", 0.0)
    allowed = mf.mol.natm * max(SAME_ENERGY, 10 * state.accuracy.tau_mtx) * (10 if state.quadrature else 1)
    if abs(state.energy - theirs) > allowed or (state.density - ours._given).norm() > 1:
        raise InputError(
            f"PySCF's solution ({theirs:.6f} hartree) is not the ground state of the molecule's plain "
            f"Hamiltonian ({state.energy:.6f} hartree): it is modified, or an excited determinant"
        )
    return state
