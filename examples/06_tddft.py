"""Formaldehyde's n-pi* state with a hybrid and a range-separated functional, under PySCF's names."""

from pyscf import gto

import spamm_tdscf as st

mol = gto.M(atom="C 0 0 0; O 0 0 1.205; H 0 0.943 -0.587; H 0 -0.943 -0.587", basis="3-21g")

for xc in ("b3lyp", "cam-b3lyp"):
    mf = st.RKS(mol, xc).run()
    print(f"{xc} singlet: {st.TDDFT(mf).kernel()[0]:.5f} hartree")
    print(f"{xc} TDA triplet: {st.TDA(mf, singlet=False).kernel()[0]:.5f} hartree")
