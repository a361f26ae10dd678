"""Where the hole and the electron sit in a PPV chain, and how far apart they are."""

import numpy as np
from pyscf.data.nist import BOHR

import spamm_tdscf as st

mol = st.structures.ppv(3, basis="sto-3g")  # the chain lies along x
td = st.TDHF(st.RHF(mol)).run()

hole, electron = td.populations(0)  # one number for each atom
x = mol.atom_coords("angstrom")[:, 0]
holes, edges = np.histogram(x, bins=5, weights=hole)
electrons, _ = np.histogram(x, bins=edges, weights=electron)
for start, end, h, e in zip(edges, edges[1:], holes, electrons):
    print(f"{start:5.1f} to {end:5.1f} angstrom   hole {h:4.0%}   electron {e:4.0%}")
print(f"exciton size: {td.exciton_size(0) * BOHR:.2f} angstrom")

# The transition density is a scipy.sparse matrix over PySCF's functions, ready for PySCF's integrals.
density = td.transition_density(0)
print(f"transition dipole: {abs(td.transition_dipole()[0, 0]):.4f} along x")
print(f"the same from the density: {abs(density.multiply(mol.intor('int1e_r')[0]).sum()):.4f}")
