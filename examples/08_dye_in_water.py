"""The n -> pi* state of a carbonyl group, with its hydrogen-bonded water inside a continuum."""

from pyscf import gto

import spamm_tdscf as st

FORMALDEHYDE = "C 0 0 0; O 0 0 1.208; H 0 0.941 -0.588; H 0 -0.941 -0.588"
WATER = "O 0 2.350 2.860; H 0 1.560 2.320; H 0 3.070 2.229"
EV = 27.211386

alone = gto.M(atom=FORMALDEHYDE, basis="3-21g")
print(f"in vacuum: {st.TDHF(st.RHF(alone)).run().e[0] * EV:.4f} eV")

cluster = gto.M(atom=f"{FORMALDEHYDE}; {WATER}", basis="3-21g")
mf = st.RHF(cluster, solvent="water").run()
td = st.TDHF(mf, atoms=range(4)).run()  # the hole is on the dye
print(f"in water: {td.e[0] * EV:.4f} eV")
