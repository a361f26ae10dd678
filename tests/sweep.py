"""Drawn molecules and options, root for root against dense diagonalisation.

The draws favour what is hard: degenerate levels that a small distortion splits, pairs of like molecules,
chains with a guest, mixed clusters, metal compounds, and functionals on their default grids.
"""

import warnings
from functools import cache
from typing import NamedTuple

import dense
import numpy as np
from ase import Atoms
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
GUESTS = "N2O CO N2 H2CO HCN CO2 F2 C2H2 SO2"
# Bond lengths in angstrom; the number of ligands gives the shape.
METALS = [
    ("Li", "F", 1, 1.56, 0), ("Li", "H", 1, 1.6, 0), ("Na", "Cl", 1, 2.36, 0), ("K", "F", 1, 2.17, 0),
    ("Cu", "H", 1, 1.46, 0), ("Cu", "Cl", 1, 2.05, 0), ("Sc", "F", 1, 1.79, 0), ("Al", "F", 1, 1.65, 0),
    ("Mg", "H", 2, 1.7, 0), ("Be", "F", 2, 1.37, 0), ("Zn", "Cl", 2, 2.07, 0), ("Cu", "F", 2, 1.75, -1),
    ("Ti", "F", 4, 1.75, 0), ("Ti", "H", 4, 1.7, 0), ("Cr", "O", 4, 1.65, -2), ("Ge", "H", 4, 1.53, 0),
]  # fmt: skip
TETRAHEDRON = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) / 3**0.5
SHAPES = {1: np.eye(3)[2:], 2: np.array([(0, 0, 1), (0, 0, -1)]), 4: TETRAHEDRON}
KINDS = {"symmetric": 0.3, "pair": 0.14, "ion": 0.1, "metal": 0.18, "chain": 0.14, "cluster": 0.14}
BASES = ("sto-3g", "3-21g", "6-31g", "6-31g*", "6-31+g")
HYBRIDS = ("b3lyp", "pbe0", "cam-b3lyp", "wb97x")
PROMISE = {"loose": 1e-3, "normal": 1e-4, "tight": 1e-6}
GIVEN_GRID, FINE_GRID = 1, (150, 590)  # a level for both sides, or PySCF's, unpruned, against our default
RUNS_PER_MOLECULE = 8


class Run(NamedTuple):
    """The relative `errors` of its roots and those that it `reported`; `fault` is empty if all is well."""

    label: str
    fault: str
    promise: float
    errors: np.ndarray = np.empty(0)
    reported: np.ndarray = np.empty(0)
    converged: np.ndarray = np.empty(0, bool)


def turned(name, rng):
    atoms = molecule(str(name))
    atoms.positions = (atoms.positions - atoms.positions.mean(0)) @ Rotation.random(
        random_state=rng
    ).as_matrix()
    return atoms


def beside(atoms, guest, rng, farthest):
    """The guest moves out from a drawn atom, until it is clear of all by a drawn distance."""
    direction, clearance = Rotation.random(random_state=rng).as_matrix()[0], rng.uniform(2.3, farthest)
    guest.positions += atoms.positions[rng.integers(len(atoms))]
    while np.linalg.norm(atoms.positions[:, None] - guest.positions, axis=2).min() < clearance:
        guest.positions += 0.1 * direction
    return atoms + guest


def draw_atoms(rng):
    """The kind, a label, ASE atoms and their charge."""
    kind, charge = rng.choice(list(KINDS), p=list(KINDS.values())), 0
    if kind == "ion":
        name, swaps, stretch, charge = IONS[rng.integers(len(IONS))]
        atoms = molecule(name)
        atoms.symbols = [swaps.get(symbol, symbol) for symbol in atoms.symbols]
        atoms.positions *= stretch
    elif kind == "metal":
        metal, ligand, count, bond, charge = METALS[rng.integers(len(METALS))]
        atoms = Atoms([metal, *[ligand] * count], [(0, 0, 0), *bond * SHAPES[count]])
    elif kind == "chain":
        polyyne = st.structures.polyyne(2 * int(rng.integers(3, 9)), "sto-3g")
        chain = st.structures.ppv(2, "sto-3g") if rng.random() < 0.3 else polyyne
        atoms = Atoms(chain.elements, chain.atom_coords("angstrom"))
        atoms = beside(atoms, turned(rng.choice(GUESTS.split()), rng), rng, 8)
    elif kind == "cluster":
        atoms, *others = (turned(name, rng) for name in rng.choice(PAIRED.split(), rng.integers(3, 9)))
        for other in others:
            atoms = beside(atoms, other, rng, 4)
    else:
        atoms = molecule(str(rng.choice((SYMMETRIC if kind == "symmetric" else PAIRED).split())))
    if kind == "pair":
        other, reach = atoms.copy(), np.linalg.norm(atoms.positions, axis=1).max()
        turn = Rotation.random(random_state=rng).as_matrix() if rng.random() < 0.5 else -np.eye(3)
        other.positions = other.positions @ turn + [2 * reach + rng.uniform(2.2, 5), 0, 0]
        atoms += other
    distortion = rng.choice([0, 1e-4, 1e-3, 3e-3, 1e-2])
    atoms.positions += rng.uniform(-1, 1, (len(atoms), 3)) * distortion / np.sqrt(3)
    return kind, f"{kind} {atoms.symbols} ({charge:+}) by {distortion:g}", atoms, charge


def draw_molecule(rng, largest, many_leaves):
    """With at most `largest` excitations, or `many_leaves` for a chain or a cluster, in a drawn basis."""
    while True:
        kind, label, atoms, charge = draw_atoms(rng)
        for basis in BASES[rng.integers(2 if kind == "metal" else len(BASES)) :: -1]:
            mol = gto.M(atom=list(zip(atoms.symbols, atoms.positions)), basis=basis, charge=charge, verbose=0)
            if 0 < excitations(mol) <= (many_leaves if kind in ("chain", "cluster") else largest):
                return f"{label} {basis}", mol


def excitations(mol):
    return mol.nelectron // 2 * (mol.nao - mol.nelectron // 2)


def exact_roots(ours, grid):
    """By the spin and the TDA's flag. PySCF starts from our density, so as to find the same state."""
    peer = dense.ground(ours.mol, ours.xc, grid, ours.make_rdm1())
    matrices, count = cache(lambda singlet: dense.matrices(peer, singlet)), min(20, excitations(ours.mol))
    return cache(lambda singlet, tda: (roots := dense.solve(*matrices(singlet), count, tda)) and roots.e)


def runs(seed, largest=700, many_leaves=2400, exact_roots=exact_roots):
    """RUNS_PER_MOLECULE runs on the molecule that this seed draws."""
    rng = np.random.default_rng(seed)
    xc = str(rng.choice(HYBRIDS)) if rng.random() < 0.25 else "hf"
    accuracy = str(rng.choice(list(PROMISE), p=[0.2, 0.65, 0.15]))
    given = GIVEN_GRID if accuracy == "tight" or rng.random() < 0.3 else None  # FINE_GRID is not that good
    label, mol = draw_molecule(rng, *((largest, many_leaves) if xc == "hf" else (largest // 6,) * 2))
    ours = (st.RHF(mol, accuracy) if xc == "hf" else st.RKS(mol, xc, accuracy, grid_level=given)).run()
    exact = exact_roots(ours, given or FINE_GRID)
    for _ in range(RUNS_PER_MOLECULE):
        count = min(int(rng.choice([1, 1, 1, 1, 2, 2, 3, 3, 4, 5, 6, 8, 12, 20])), excitations(mol))
        singlet = bool(
            rng.random() < 0.7 or (xc != "hf" and not given)
        )  # PySCF's triplets are too slow there
        method = st.TDA if rng.random() < 0.4 else st.TDHF
        td = method(ours, count, singlet, seed=int(rng.integers(1000)))
        options = f"{xc} grid {given} {accuracy} {method.__name__}({count}, {singlet}, seed={td.seed})"
        yield judged(f"{seed}: {label} {options}", td, exact(singlet, method is st.TDA), PROMISE[accuracy])


def region_runs(seed, largest=1000):
    """With the holes on one molecule of a cluster. Each root is held against the nearest of the whole."""
    rng = np.random.default_rng([seed, 1])
    while True:
        atoms, *others = (turned(name, rng) for name in rng.choice(PAIRED.split(), rng.integers(2, 5)))
        region, basis = range(len(atoms)), str(rng.choice(BASES[:3]))
        for other in others:
            atoms = beside(atoms, other, rng, 4)
        mol = gto.M(atom=list(zip(atoms.symbols, atoms.positions)), basis=basis, verbose=0)
        if excitations(mol) <= largest:
            break
    ours = st.RHF(mol).run()
    matrices = dense.matrices(dense.ground(mol, density=ours.make_rdm1()), True)
    for method in st.TDA, st.TDHF:
        exact = dense.solve(*matrices, excitations(mol), method is st.TDA).e
        for count in rng.choice([1, 2, 3, 4], 2, replace=False).tolist():
            td = method(ours, count, atoms=region, seed=int(rng.integers(1000)))
            label = f"{seed}: {atoms.symbols} {basis} {method.__name__}({count}, atoms={region})"
            yield judged(label, td, exact, PROMISE["normal"])


def faults(seed, **sizes):
    return [f"{run.label}: {run.fault}" for run in runs(seed, **sizes) if run.fault]


def judged(label, td, exact, promise, scale=None):
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            td.run()
    except st.InstabilityError:
        return Run(label, "" if exact is None else "called unstable", promise)
    if exact is None:
        return Run(label, "the instability was missed", promise)
    if td.atoms is not None:
        exact = exact[abs(td.e[:, None] - exact).argmin(1)]
    is_excused = any("no grid settles" in str(w.message) for w in caught)
    return compared(label, td, exact[: len(td.e)], promise, scale, is_excused)


def compared(label, td, exact, promise, scale=None, is_excused=False):
    """Errors are relative to the roots, or else to the `scale`."""
    errors, reported, fault = abs(td.e - exact) / (scale or abs(exact)), td.errors / (scale or abs(td.e)), ""
    if (wrong := td.converged & (errors > promise)).any():
        fault = f"root {wrong.argmax()} is off by {errors[wrong].max():.1e}"
    elif (understated := errors > np.maximum(3 * reported, promise / 10)).any():
        k = understated.argmax()
        fault = f"root {k} is off by {errors[k]:.1e}, but reports {reported[k]:.1e}"
    elif not (td.converged.all() or is_excused):
        fault = "not converged"
    return Run(label, fault, promise, errors, reported, td.converged)
