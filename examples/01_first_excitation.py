"""The lowest singlet of stilbene, by time-dependent Hartree-Fock."""

import spamm_tdscf as st

mol = st.structures.ppv(2, basis="3-21g")  # or st.read_molecule("stilbene.xyz", "3-21g"), or any PySCF Mole
mf = st.RHF(mol).run()
td = st.TDHF(mf).run()

print(f"ground state: {mf.e_tot:.5f} hartree")
print(f"lowest singlet: {td.e[0]:.5f} hartree")
print(f"oscillator strength: {td.oscillator_strength()[0]:.3f}")
print(f"converged: {td.converged[0]}, after {td.n_iterations} iterations and {td.n_builds} builds")
