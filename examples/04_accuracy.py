"""A preset promises a relative error of each excitation energy; an `Accuracy` sets thresholds as given."""

import spamm_tdscf as st

mol = st.structures.polyyne(6, basis="3-21g")
choices = {
    "tight": "tight",  # 1e-6
    "normal": "normal",  # 1e-4, the default
    "loose": "loose",  # 1e-3
    "explicit": st.Accuracy(tau_mtx=1e-5, tau_2e=1e-6),  # the thresholds left out follow from these
}

energies = {name: st.TDHF(st.RHF(mol, accuracy=choice)).kernel()[0] for name, choice in choices.items()}
for name, energy in energies.items():
    print(f"{name}: {energy:.7f} hartree, relative to tight {energy / energies['tight'] - 1:+.0e}")
print(choices["explicit"])
