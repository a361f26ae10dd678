"""Our integrals inside a PySCF calculation, and our response on PySCF's ground state."""

from pyscf import scf

import spamm_tdscf as st

mol = st.structures.ppv(1, basis="3-21g")  # benzene
mol.verbose = 0

plain = scf.RHF(mol).run()
print(f"PySCF alone: {plain.e_tot:.6f} hartree")

mf = scf.RHF(mol)
mf.get_jk = st.JKBuilder(mol).get_jk
mf.run()
print(f"with JKBuilder: {mf.e_tot:.6f} hartree")

td = st.TDHF(mf).run()  # a converged RHF or RKS of PySCF's
print(f"lowest singlet: {td.e[0]:.5f} hartree")
