"""The paper's algorithm, QUIRQI from the polarization guess, beside the default solver.

That guess is orthogonal to dark states, and a warning says so. Stilbene's lowest singlet is bright.
"""

import spamm_tdscf as st

mf = st.RHF(st.structures.ppv(2, basis="sto-3g")).run()
paper = st.TDHF(mf, solver="quirqi", guess="polarization").run()
default = st.TDHF(mf).run()

for step in paper.history[::5]:
    print(f"iteration {step.iteration:2}   omega {step.energies[0]:.6f}   residual {step.residuals[0]:.1e}")
print(f"QUIRQI: {paper.e[0]:.6f} hartree in {paper.n_builds} builds")
print(f"default: {default.e[0]:.6f} hartree in {default.n_builds} builds")
