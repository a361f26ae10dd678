"""Ground states of drawn metal compounds, against PySCF's defaults: `python -m benchmarks.metals`.

Exits with 1 if one that PySCF converges does not converge here, if an energy is not that of its density, or
if the median ratio of cycles is above 1.5. PySCF's side is kept in metals.json, or else computed and added.
"""

import argparse
import json
import random
import statistics
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyscf import dft, gto, scf

import spamm_tdscf as st

STORE = Path(__file__).with_suffix(".json")
MOST_CYCLES = 1.5  # times PySCF's, at the median
SAME_ENERGY = 2e-4  # hartree
STRAIN = 0.04  # each case's bonds are stretched or shortened by up to this share
FUNCTIONALS = ("hf", "svwn", "pbe", "pbe", "b3lyp", "b3lyp", "pbe0", "cam-b3lyp")
BASES = ("3-21g", "6-31g", "lanl2dz")
AXES = np.vstack([np.eye(3), -np.eye(3)])
SHAPES = {
    "single": AXES[[2]],
    "linear": AXES[[2, 5]],
    "bent": np.array([[0, 0.77, 0.64], [0, -0.77, 0.64]]),
    "narrow": np.array([[0, 0.42, 0.91], [0, -0.42, 0.91]]),
    "trigonal": np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [-0.5, -(0.75**0.5), 0]]),
    "square": AXES[[0, 1, 3, 4]],
    "tetrahedral": np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5,
    "octahedral": AXES,
}
LIGANDS = {"CO": (("C", 0), ("O", 1.14)), "CN": (("C", 0), ("N", 1.16))}
# metal, ligand, rough bond length in angstrom, charge
COMPOUNDS = {
    "single": "Zn O 1.7 0, Zn S 2.05 0, Cu H 1.46 0, Cu F 1.75 0, Cu Cl 2.05 0, Cu Cu 2.22 0, Cr Cr 1.68 0, "
    "Sc H 1.78 0, Sc F 1.79 0, Sc N 1.69 0, Ti O 1.62 0, Ti C 1.7 0, V N 1.57 0, Ni C 1.63 0, Ni O 1.63 0, "
    "Ni CO 1.67 0, Fe O 1.62 0, Fe C 1.57 0, Co N 1.58 0, Co H 1.52 0, Mn N 1.6 0, Ca O 1.82 0, Mg O 1.75 0, "
    "Be O 1.33 0, Li F 3.5 0, Na Cl 4 0, Cu CN 1.83 0, Sc O 1.63 1, Cu O 1.7 -1, Ag H 1.62 0, Ag Cl 2.28 0, "
    "Pd CO 1.84 0, Zr O 1.71 0, Ru C 1.61 0, Mo Mo 1.94 0, Cd O 1.92 0",
    "linear": "Zn H 1.53 0, Zn Cl 2.07 0, Cu Cl 2.11 -1, Cu CN 1.87 -1, Ni O 1.61 0, Ni F 1.73 0",
    "bent": "Ti O 1.65 0, V O 1.56 1, Cr O 1.6 0, Fe O 1.58 0, Ti H 1.75 0",
    "narrow": "Ni H 1.43 0, Pd H 1.67 0",
    "trigonal": "Sc F 1.85 0, Sc H 1.82 0, Cr O 1.58 0, Fe O 1.57 0, Co H 1.47 0",
    "square": "Ni CN 1.86 -2, Ni H 1.52 -2, Cu F 1.73 -1, Pd Cl 2.31 -2",
    "tetrahedral": "V O 1.71 -3, Cr O 1.65 -2, Mn O 1.63 -1, Fe O 1.6 0, Ti F 1.75 0, Ti H 1.7 0, "
    "Ti Cl 2.17 0, Ni CO 1.83 0, Zn F 1.93 -2, Mo O 1.77 -2, Ru O 1.71 0",
    "octahedral": "Co F 1.89 -3, Ni F 1.78 -2, Ti F 1.86 -2, Fe H 1.56 -4, Cr F 1.72 0, V F 1.78 -1",
}


class Case(NamedTuple):
    metal: str
    ligand: str
    shape: str
    bond: float
    charge: int
    basis: str
    xc: str

    def __str__(self) -> str:
        formula = f"{self.metal}({self.ligand}){len(SHAPES[self.shape])}"
        return f"{formula} {self.charge:+} {self.bond} {self.basis} {self.xc}"

    def molecule(self) -> gto.Mole:
        ligand = LIGANDS.get(self.ligand, ((self.ligand, 0),))
        atoms = [(name, (self.bond + far) * way) for way in SHAPES[self.shape] for name, far in ligand]
        atoms.insert(0, (self.metal, np.zeros(3)))
        ecp = {name: self.basis for name, _ in atoms if self.basis == "lanl2dz" and gto.charge(name) > 10}
        return gto.M(atom=atoms, basis=self.basis, ecp=ecp, charge=self.charge, verbose=0)

    def pyscf(self) -> scf.hf.RHF:
        return scf.RHF(self.molecule()) if self.xc == "hf" else dft.RKS(self.molecule(), self.xc)


def draw(seed: int, count: int) -> Iterator[Case]:
    """Every compound comes once before any comes twice."""
    rng = random.Random(seed)
    compounds = [(shape, *row.split()) for shape, rows in COMPOUNDS.items() for row in rows.split(",")]
    rng.shuffle(compounds)
    for n in range(count):
        shape, metal, ligand, bond, charge = compounds[n % len(compounds)]
        basis = rng.choice([name for name in BASES if name != "6-31g" or gto.charge(metal) <= 30])
        length = round(float(bond) * (1 + rng.uniform(-STRAIN, STRAIN)), 3)
        yield Case(metal, ligand, shape, length, int(charge), basis, rng.choice(FUNCTIONALS))


def pyscf_side(case: Case) -> dict:
    known = json.loads(STORE.read_text()) if STORE.exists() else {}
    if str(case) not in known:
        mf = case.pyscf().run()
        known[str(case)] = {
            "converged": bool(mf.converged),
            "cycles": mf.cycles,
            "energy": round(mf.e_tot, 7),
        }
        rows = (f"{json.dumps(name)}: {json.dumps(row)}" for name, row in known.items())
        STORE.write_text("{\n" + ",\n".join(rows) + "\n}\n")
    return known[str(case)]


def our_side(case: Case) -> st.RHF | None:
    """None if it does not converge."""
    try:
        with warnings.catch_warnings(action="ignore", category=st.ConvergenceWarning):
            mf = st.RKS(case.molecule(), case.xc).run()
    except st.ConvergenceError:
        return None
    return mf if mf.converged else None


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    options = parser.parse_args()
    ratios, faults, above = [], [], []
    print(f"{'':36} {'PySCF':>6} {'ours':>6} {'E - PySCF':>10} {'E - E[P]':>10}")
    for case in draw(options.seed, options.count):
        theirs, ours = pyscf_side(case), our_side(case)
        row = f"{case!s:36} {theirs['cycles'] if theirs['converged'] else '-':>6}"
        if ours is None:
            print(f"{row} {'-':>6}", flush=True)
            faults += [case] * theirs["converged"]
            continue
        excess, drift = ours.e_tot - theirs["energy"], ours.e_tot - case.pyscf().energy_tot(ours.make_rdm1())
        print(f"{row} {ours.n_iterations:6} {excess:10.1e} {drift:10.1e}", flush=True)
        faults += [case] * bool(abs(drift) > SAME_ENERGY)
        if theirs["converged"]:
            ratios.append(ours.n_iterations / theirs["cycles"])
            above.append(excess)
    median, excesses = statistics.median(ratios), np.array(above)
    print(
        f"both converge {len(ratios)}; our cycles over PySCF's: median {median:.2f}, most {max(ratios):.2f}"
    )
    print(
        f"our state is lower in {sum(excesses < -SAME_ENERGY)}, and higher in {sum(excesses > SAME_ENERGY)}"
    )
    print(f"{len(faults)} faults", *faults, sep="\n  ")
    return not faults and median <= MOST_CYCLES


if __name__ == "__main__":
    sys.exit(not main())
