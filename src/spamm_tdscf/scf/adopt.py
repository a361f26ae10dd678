"""A converged ground state, ours or PySCF's, brought to the accuracy that the response asks for."""

from dataclasses import replace
from typing import Any

from pyscf import scf

from spamm_tdscf.accuracy import Accuracy, resolve_accuracy
from spamm_tdscf.errors import InputError
from spamm_tdscf.matrix import products
from spamm_tdscf.runtime import ranks
from spamm_tdscf.scf.attributes import GROUND_STATE_CHANGES
from spamm_tdscf.scf.environment import Environment
from spamm_tdscf.scf.hamiltonian import Hamiltonian, congruence
from spamm_tdscf.scf.iteration.loop import refined
from spamm_tdscf.scf.iteration.occupation import OTHER_OCCUPATION
from spamm_tdscf.scf.iteration.progress import Progress
from spamm_tdscf.scf.kohn_sham import RKS
from spamm_tdscf.scf.methods import RHF
from spamm_tdscf.scf.overlap import exact_overlap
from spamm_tdscf.scf.pyscf_checks import check_pyscf
from spamm_tdscf.scf.pyscf_environment import split_environment
from spamm_tdscf.scf.state import GroundState, suffices

SAME_ENERGY = 1e-4  # hartree per atom, at the default accuracy or better
ENERGY_PER_THRESHOLD = 10  # at looser ones our own error per atom stays below this many tau_mtx
OTHER_GRID = 10  # PySCF's grid may be a custom one, which moves the energy this much more


def ground_state(mf: Any, accuracy: Accuracy | str | None = None) -> GroundState:
    """The state of our `mf`, run if need be, or of a converged PySCF one, good to `accuracy`."""
    if accuracy is not None:
        resolve_accuracy(accuracy)
    if not isinstance(mf, RHF):
        return _from_pyscf(mf, accuracy or "normal")
    mf._check_attributes(GROUND_STATE_CHANGES)
    state = _converged(mf if mf._is_current() else mf.run())
    if not state.fock.team.is_like(ranks.current()):  # its `comm` has changed since it ran
        mf = mf._resumed(mf.accuracy)
        state = _converged(mf)
    if accuracy is None or accuracy == mf.accuracy:
        return state
    wanted = mf._resolved(accuracy, state.smallest_overlap)
    needs_finer_grid = state.has_free_grid and wanted.grid_level > state.accuracy.grid_level
    if suffices(state.accuracy, wanted) and not needs_finer_grid:
        return replace(state, accuracy=replace(wanted, grid_level=state.accuracy.grid_level))
    return _converged(mf._resumed(accuracy))


def team_of(mf: Any) -> ranks.Team:
    """The ranks that share a ground state, and so any response on it. PySCF's is not shared."""
    return mf._team() if isinstance(mf, RHF) else ranks.ALONE


def _converged(mf: RHF) -> GroundState:
    if not mf.converged:
        raise InputError("the ground state has not converged, so its excitation energies would be wrong")
    return mf.state


class _FromPyscf(RKS):
    """Our own iteration from PySCF's density, which takes one cycle if that is converged well enough."""

    def __init__(self, mf: Any, accuracy: Accuracy | str, environment: Environment) -> None:
        self._theirs, self._environment = mf, environment
        from spamm_tdscf.fock.xc.names import settled_by_pyscf

        kohn_sham = isinstance(mf, scf.hf.KohnShamDFT)
        xc, level, omega = (
            (settled_by_pyscf(mf.xc), mf.grids.level, mf.omega) if kohn_sham else ("hf", None, None)
        )
        super().__init__(mf.mol, xc, accuracy, grid_level=level, omega=omega)

    @property
    def environment(self) -> Environment:
        return self._environment

    def _start(self, hamiltonian: Hamiltonian) -> Progress:
        basis, tau = hamiltonian.basis, hamiltonian.tau * hamiltonian.root.smallest
        root = products([(1.0, exact_overlap(basis), hamiltonian.root.matrix)], tau, tau, True)
        self._given = congruence(root, basis.from_pyscf(self._theirs.make_rdm1() / 2), tau)
        return refined(hamiltonian, Progress(self._given, None, 1.0, residual=0.0))


def _from_pyscf(mf: Any, accuracy: Accuracy | str) -> GroundState:
    mf, environment = split_environment(mf)
    check_pyscf(mf, resolve_accuracy(accuracy))
    ours = _FromPyscf(mf, accuracy, environment).run()
    state = _converged(ours)
    theirs = mf.e_tot - mf.scf_summary.get("dispersion", 0.0)
    allowed = mf.mol.natm * max(SAME_ENERGY, ENERGY_PER_THRESHOLD * state.accuracy.tau_mtx)
    if state.grid_level is not None:
        allowed *= OTHER_GRID
    same = abs(state.energy - theirs) <= allowed
    if not same and len(mf.mo_occ) < mf.mol.nao:  # PySCF has dropped combinations that may lower our energy
        same = abs(ours._finished().hamiltonian.build(ours._given, 1.0).energy - theirs) <= allowed
    if not same or (state.density - ours._given).norm() > OTHER_OCCUPATION:
        raise InputError(
            f"PySCF's solution ({theirs:.6f} hartree) is not the ground state of the molecule's plain "
            f"Hamiltonian ({state.energy:.6f} hartree): it is modified, or an excited determinant"
        )
    return state
