"""How far our spin-orbit operator is from the full mean-field one, on dense CIS states."""

import numpy as np
from pyscf import gto

from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.response.analysis.spin_orbit_operator import operator
from tests import dense, spin_orbitals

CM = 219474.63
MOLECULES = {
    ("water", "6-31g"): "O 0 0 .117; H 0 .757 -.469; H 0 -.757 -.469",
    ("hydrogen peroxide", "6-31g"): "O 0 .74 -.05; O 0 -.74 -.05; H .82 .9 .42; H -.82 -.9 .42",
    ("formaldehyde", "def2-svp"): "C 0 0 0; O 0 0 1.21; H 0 .94 -.58; H 0 -.94 -.58",
    ("thioformaldehyde", "6-31g*"): "C 0 0 0; S 0 0 1.61; H 0 .92 -.58; H 0 -.92 -.58",
    ("hypobromous acid", "def2-svp"): "Br 0 0 0; O 1.83 0 0; H 2.05 .94 0",
    ("acetonitrile", "6-31+g*"): "N 0 0 1.157; C 0 0 0; C 0 0 -1.458; H 1.025 0 -1.83; "
    "H -.5125 .8877 -1.83; H -.5125 -.8877 -1.83",
    ("butadiene", "6-31g"): "C .6 .41 0; C -.6 -.41 0; C 1.85 -.08 0; C -1.85 .08 0; H .46 1.49 0; "
    "H -.46 -1.49 0; H 2.72 .57 0; H -2.72 -.57 0; H 2.03 -1.15 0; H -2.03 1.15 0",
}


def spin_orbit(count: int) -> dict:
    """For the first `count` molecules, in cm^-1: the largest coupling, and the largest difference."""
    rows = {}
    for (name, basis_name), atom in list(MOLECULES.items())[:count]:
        mf = dense.ground(mol := gto.M(atom=atom, basis=basis_name, verbose=0))
        basis, roots = Basis(mol), [dense.roots(mf, 4, singlet, True) for singlet in (True, False)]
        own = np.array([basis.to_pyscf(h).toarray() for h in operator(basis, 1e-10)])
        ours, full = (
            CM * spin_orbitals.couplings(mf, h, *roots)
            for h in (own, spin_orbitals.mean_field(mol, mf.make_rdm1()))
        )
        rows[f"{name}, {basis_name}"] = float(full.max()), float(abs(ours - full).max())
    return {"molecules": rows}
