"""Several singlets and triplets of ethylene, and what to do when TDHF meets an unstable ground state."""

from pyscf import gto

import spamm_tdscf as st

ETHYLENE = """C 0 0 0.667; C 0 0 -0.667
              H 0 0.923 1.238; H 0 -0.923 1.238; H 0 0.923 -1.238; H 0 -0.923 -1.238"""

mf = st.RHF(gto.M(atom=ETHYLENE, basis="3-21g")).run()  # one ground state serves every request

singlets = st.TDHF(mf, nstates=4).run()
for n, (energy, strength) in enumerate(zip(singlets.e, singlets.oscillator_strength()), 1):
    print(f"singlet {n}: {energy:.5f} hartree, strength {strength:.3f}")  # dark states are found too

for n, energy in enumerate(st.TDA(mf, nstates=2, singlet=False).kernel(), 1):
    print(f"TDA triplet {n}: {energy:.5f} hartree")

# For stretched bonds and most conjugated molecules the lowest TDHF triplet is imaginary.
stretched = st.RHF(gto.M(atom="H 0 0 0; H 0 0 1.4", basis="3-21g")).run()
try:
    st.TDHF(stretched, singlet=False).run()
except st.InstabilityError as error:
    print(f"stretched H2: {error}")
print(f"its TDA triplet: {st.TDA(stretched, singlet=False).kernel()[0]:.5f} hartree")
