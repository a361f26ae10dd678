"""Drawn molecules and options, root for root against dense diagonalisation.

The draws favour what is hard: degenerate levels that a small distortion splits, and pairs of like molecules.
"""

import warnings
from functools import cache, partial

import dense
import numpy as np
from ase.build import molecule
from pyscf import gto
from scipy.spatial.transform import Rotation

import spamm_tdscf as st

SYMMETRIC = """CH4 NH3 C2H6 C2H4 C2H2 N2 CO CO2 HCN HCl P2 ClF F2 Cl2 SiH4 PH3 BF3 CF4 NF3 C3H6_D3h C3H4_D2d
C3H4_C3v CH3CN CH3Cl HCF3 cyclobutane isobutane C6H6 NCCN N2O CS2 Si2H6 2-butyne OCHCHO"""
PAIRED = "H2O NH3 CH4 N2 CO HF C2H2 C2H4 H2CO HCN CO2 HCl"
# An isoelectronic molecule gives the shape: its name, new elements, a stretch and the charge.
IONS = [
    ("CH4", {"C": "N"}, 0.94, 1),
    ("CH4", {"C": "B"}, 1.14, -1),
    ("NH3", {"N": "O"}, 0.97, 1),
    ("CO", {"O": "N"}, 1.03, -1),
    ("CO", {"C": "N"}, 0.93, 1),
    ("CO2", {"C": "N", "O": "N"}, 1.01, -1),
    ("CO2", {"C": "N"}, 0.95, 1),
    ("BF3", {"B": "N", "F": "O"}, 0.94, -1),
    ("HF", {"F": "O"}, 1.04, -1),
    ("C2H6", {"C": "N"}, 0.95, 2),
]
BASES = ("sto-3g", "3-21g", "6-31g", "6-31g*", "6-31+g")
HYBRIDS = ("b3lyp", "pbe0", "cam-b3lyp")
PROMISE = {"loose": 1e-3, "normal": 1e-4, "tight": 1e-6}
GRID_LEVEL = 1  # on both sides
RUNS_PER_MOLECULE = 5


def draw_atoms(rng):
    """A label, ASE atoms and their charge."""
    kind, charge = rng.choice(["symmetric", "pair", "ion"], p=[0.55, 0.27, 0.18]), 0
    if kind == "ion":
        name, swaps, stretch, charge = IONS[rng.integers(len(IONS))]
        atoms = molecule(name)
        atoms.symbols = [swaps.get(symbol, symbol) for symbol in atoms.symbols]
        atoms.positions *= stretch
    else:
        atoms = molecule(str(rng.choice((SYMMETRIC if kind == "symmetric" else PAIRED).split())))
    if kind == "pair":
        other, reach = atoms.copy(), np.linalg.norm(atoms.positions, axis=1).max()
        turn = Rotation.random(random_state=rng).as_matrix() if rng.random() < 0.5 else -np.eye(3)
        other.positions = other.positions @ turn + [2 * reach + rng.uniform(2.2, 5), 0, 0]
        atoms += other
    distortion = rng.choice([0, 1e-4, 1e-3, 3e-3, 1e-2])
    atoms.positions += rng.uniform(-1, 1, (len(atoms), 3)) * distortion / np.sqrt(3)
    return f"{kind} {atoms.symbols} ({charge:+}) by {distortion:g}", atoms, charge


def draw_molecule(rng, largest):
    """With at most `largest` excitations, in the drawn basis or a smaller one."""
    while True:
        label, atoms, charge = draw_atoms(rng)
        for basis in BASES[rng.integers(len(BASES)) :: -1]:
            mol = gto.M(atom=list(zip(atoms.symbols, atoms.positions)), basis=basis, charge=charge, verbose=0)
            if 0 < excitations(mol) <= largest:
                return f"{label} {basis}", mol


def excitations(mol):
    return mol.nelectron // 2 * (mol.nao - mol.nelectron // 2)


def faults(seed, largest=700):
    """The faults in RUNS_PER_MOLECULE runs on the molecule that this seed draws."""
    rng = np.random.default_rng(seed)
    xc = str(rng.choice(HYBRIDS)) if rng.random() < 0.2 else "hf"
    label, mol = draw_molecule(rng, largest if xc == "hf" else largest // 4)
    accuracy = str(rng.choice(list(PROMISE), p=[0.25, 0.55, 0.2]))
    ours = st.RHF(mol, accuracy) if xc == "hf" else st.RKS(mol, xc, accuracy, grid_level=GRID_LEVEL)
    peer, found = dense.ground(mol, xc, GRID_LEVEL), []
    matrices = cache(partial(dense.matrices, peer))
    for _ in range(RUNS_PER_MOLECULE):
        count = min(int(rng.choice([1, 1, 1, 2, 2, 3, 4, 5, 6, 8, 12, 20])), excitations(mol))
        singlet, method = bool(rng.random() < 0.7), st.TDA if rng.random() < 0.4 else st.TDHF
        td = method(ours, count, singlet, seed=int(rng.integers(1000)))
        if fault := _fault(td, dense.solve(*matrices(singlet), count, method is st.TDA), PROMISE[accuracy]):
            options = f"{xc} {accuracy} {method.__name__}({count}, {singlet}, seed={td.seed})"
            found.append(f"{seed}: {label} {options}: {fault}")
    return found


def _fault(td, exact, promise):
    try:
        with warnings.catch_warnings(action="ignore"):
            td.run()
    except st.InstabilityError:
        return exact and "called unstable"
    if exact is None:
        return "the instability was missed"
    if not td.converged.all():
        return "not converged"
    error = abs(td.e / exact.e - 1)
    return error.max() > promise and f"root {error.argmax()} is off by {error.max():.1e}"
