"""What would make a PySCF ground state another calculation than ours."""

import warnings
from typing import Any

import numpy as np
from pyscf import scf

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.errors import InputError, InputWarning
from spamm_tdscf.fock.builder import JKBuilder
from spamm_tdscf.scf.attributes import HAMILTONIAN_TERMS, is_set

FOCK_METHODS = ("get_fock", "get_veff", "get_jk", "get_j", "get_k")
GRID_SETTINGS = ("atom_grid", "prune", "radi_method", "becke_scheme", "radii_adjust", "atomic_radii")
FOCK_NOISE = 1e-6  # hartree; two sound integral engines may differ by this much
FOCK_SHARE = 0.1  # of epsilon: roots are tenths of a hartree, so a smaller difference keeps them within it
WHOLE_OCCUPATION = 1e-6  # a smaller fractional part moves no root by the tightest preset's error


def check_pyscf(mf: Any, accuracy: Accuracy) -> None:
    """Name whatever would make PySCF's Hamiltonian differ from ours."""
    name = type(mf).__name__
    if not isinstance(mf, scf.hf.SCF):
        raise InputError(f"expected a ground state, our RHF or RKS or PySCF's, not {name}")
    if not isinstance(mf, scf.hf.RHF) or isinstance(mf, scf.rohf.ROHF):
        raise InputError(f"{name} is not supported; only closed-shell RHF and RKS ground states are")
    for attribute, term in HAMILTONIAN_TERMS.items():
        if is_set(getattr(mf, attribute, None)):
            raise InputError(f"PySCF's {name} uses {term}, which is not supported")
    for method in ("get_hcore", "get_ovlp"):
        if _function(mf, method) is not getattr(scf.hf.SCF, method):
            raise InputError(f"PySCF's {name} has its own {method}; a modified Hamiltonian is not supported")
    for owner, method in ((mf, "get_veff"), (getattr(mf, "_numint", mf), "eval_xc")):
        if method in vars(owner):
            raise InputError(f"PySCF's {name} has its own {method}; a modified Hamiltonian is not supported")
    if not mf.converged:
        raise InputError(f"PySCF's {name} has not converged, or has not been run")
    if not np.allclose(mf.mo_occ * (2 - mf.mo_occ), 0, atol=WHOLE_OCCUPATION):
        raise InputError(f"PySCF's {name} has fractional occupations, which are not supported")
    if isinstance(mf, scf.hf.KohnShamDFT):
        _check_functional(mf)
    _check_fock(mf, max(FOCK_SHARE * accuracy.epsilon, FOCK_NOISE))
    if _function(mf, "gen_response") is not getattr(scf.hf.RHF, "gen_response", None):
        message = f"PySCF's {name} has its own gen_response, which is left out of the response"
        warnings.warn(message, InputWarning, stacklevel=2)


def _function(owner: Any, method: str) -> Any:
    found = getattr(owner, method, None)
    return getattr(found, "__func__", found)


def _check_functional(mf: Any) -> None:
    from pyscf.dft import Grids

    from spamm_tdscf.fock.xc import Functional
    from spamm_tdscf.fock.xc.names import settled_by_pyscf

    name, functional = type(mf).__name__, Functional(settled_by_pyscf(mf.xc), mf.omega)
    if not functional.means_the_same_in_pyscf():
        raise InputError(f"{mf.xc!r} is another functional here than in PySCF; use libxc's name for it")
    grids, usual = mf.grids, Grids(mf.mol)
    own = [key for key in GRID_SETTINGS if not np.array_equal(getattr(grids, key), getattr(usual, key))]
    if grids.coords is not None and np.shape(grids.atm_idx) != np.shape(grids.weights):
        own.append("coords")  # PySCF notes the atom of each point that it makes itself
    if type(grids) is not Grids:
        own.append(type(grids).__name__)
    if getattr(mf, "second_grids", None) is not None:
        own.append("second_grids")
    if own and functional.semilocal:
        warnings.warn(
            f"PySCF's {name} has its own grid ({', '.join(own)}), which is not used: the ground state is "
            f"converged again on the standard grid of level {grids.level}; grids.level chooses a finer one",
            InputWarning,
            stacklevel=2,
        )


def _check_fock(mf: Any, tolerance: float) -> None:
    """A replaced method may only log or speed things up, so it is judged by the Fock matrix that it gives."""
    kohn_sham = isinstance(mf, scf.hf.KohnShamDFT)
    if kohn_sham:
        from pyscf.dft import numint, rks
    plain_class = rks.RKS if kohn_sham else scf.hf.RHF
    trusted = JKBuilder.get_jk
    own = [key for key in FOCK_METHODS if _function(mf, key) not in (getattr(plain_class, key), trusted)]
    if kohn_sham and (type(mf._numint) is not numint.NumInt or vars(mf._numint).keys() - {"omega"}):
        own.append("_numint")
    if not own:
        return
    plain = plain_class(mf.mol)
    if kohn_sham:
        plain.xc, plain.grids = mf.xc, mf.grids
        if mf.omega is not None:  # PySCF's setter takes only numbers
            plain.omega = mf.omega
    core, overlap, density = mf.get_hcore(), mf.get_ovlp(), np.asarray(mf.make_rdm1())
    theirs = mf.get_fock(core, overlap, mf.get_veff(mf.mol, density), density)
    difference = abs(theirs - core - plain.get_veff(mf.mol, density)).max()
    if not difference <= tolerance:
        raise InputError(
            f"PySCF's {type(mf).__name__} has its own {' and '.join(own)}, and its Fock matrix differs from "
            f"the plain Hamiltonian's by {difference:.1e} hartree; a modified Hamiltonian is not supported"
        )
