"""Small simulations for the tests: a peptide with charges, and formaldehyde in a periodic box of water."""

from itertools import product
from pathlib import Path

import numpy as np
from pyscf import gto, qmmm
from rdkit import Chem
from rdkit.Chem import AllChem
from scipy.spatial.transform import Rotation

FORMALDEHYDE = np.array([[0, 0, 0], [0, 0, 1.21], [0, 0.94, -0.59], [0, -0.94, -0.59]])
WATER = np.array([[0, 0, 0], [0, 0.757, 0.586], [0, -0.757, 0.586]])
TRICLINIC = np.array([[13.0, 0, 0], [4.0, 12.5, 0], [-3.5, 4.5, 12.0]])
WATERS = 26
NAMES = ["C", "O", "H1", "H2"] + ["OH2", "H1", "H2"] * WATERS
RESIDUES = [("FOR", 1)] * 4 + [("TIP3", 2 + n // 3) for n in range(3 * WATERS)]
CHARGES = np.array([0.4, -0.48, 0.04, 0.04] + [-0.834, 0.417, 0.417] * WATERS)


def peptide(path, sequence, charged=False, aldehyde=False, seed=3):
    """Writes a PQR file with MMFF's charges. An `aldehyde` takes the place of aspartate's acid."""
    mol = Chem.RWMol(Chem.MolFromSequence(sequence))
    for atom in list(mol.GetAtoms()):
        name = atom.GetPDBResidueInfo().GetName().strip()
        if charged and name in ("OD2", "NZ"):
            atom.SetFormalCharge(1 if name == "NZ" else -1)
        if aldehyde and name == "OD2":
            removed = atom.GetIdx()
    if aldehyde:
        mol.RemoveAtom(removed)
    Chem.SanitizeMol(mol)
    mol = Chem.AddHs(mol, addResidueInfo=True)
    AllChem.EmbedMolecule(mol, randomSeed=seed)
    field, rows = AllChem.MMFFGetMoleculeProperties(mol), []
    for atom in sorted(mol.GetAtoms(), key=lambda atom: atom.GetPDBResidueInfo().GetResidueNumber()):
        info, (x, y, z) = atom.GetPDBResidueInfo(), mol.GetConformer().GetAtomPosition(atom.GetIdx())
        rows.append(
            f"ATOM  {len(rows) + 1:5} {info.GetName():4} {info.GetResidueName()}  "
            f"{info.GetResidueNumber():4}    "
            f"{x:8.3f}{y:8.3f}{z:8.3f} {field.GetMMFFPartialCharge(atom.GetIdx()):7.4f} 1.5000"
        )
    Path(path).write_text("\n".join(rows) + "\n")
    return [row.split() for row in rows]


def solution(seed, box=TRICLINIC):
    """Whole molecules, near the points of a lattice that fills the box."""
    rng = np.random.default_rng(seed)
    places = (np.array(list(product((0, 1, -1), repeat=3))) / 3) @ box + 0.3 * rng.uniform(-1, 1, (27, 3))
    shapes = [FORMALDEHYDE * (1 + 0.02 * rng.normal())] + [WATER] * WATERS
    turns = Rotation.random(27, random_state=seed)
    return np.vstack([turn.apply(x - x.mean(0)) + place for turn, x, place in zip(turns, shapes, places)])


def wrapped(angstrom, box=TRICLINIC):
    """Atom by atom, so that the dye lies in pieces in the corners."""
    return angstrom @ np.linalg.inv(box) % 1 @ box


def write_psf(path, order=slice(None)):
    masses = {"C": 12.011, "O": 15.999, "H": 1.008}
    atoms = [
        f"{n + 1:8} SYS  {number:<4} {residue:4} {name:4} {name:4} {charge:10.6f} "
        f"{masses[name[0]]:13.4f} {0:11}"
        for n, (name, (residue, number), charge) in enumerate(list(zip(NAMES, RESIDUES, CHARGES))[order])
    ]
    first = [(1, 2), (1, 3), (1, 4)]
    bonds = first + [
        (5 + 3 * n + a, 5 + 3 * n + b) for n in range(WATERS) for a, b in ((0, 1), (0, 2), (1, 2))
    ]
    if order != slice(None):
        bonds = [(len(NAMES) + 1 - a, len(NAMES) + 1 - b) for a, b in bonds]
    rows = ["".join(f"{a:8}{b:8}" for a, b in bonds[n : n + 4]) for n in range(0, len(bonds), 4)]
    head = ["PSF", "", "       1 !NTITLE", " REMARKS", "", f"{len(atoms):8} !NATOM"]
    Path(path).write_text("\n".join([*head, *atoms, "", f"{len(bonds):8} !NBOND: bonds", *rows, "", ""]))


def write_trajectory(path, frames, box=TRICLINIC):
    """Beside `box.psf`."""
    import ase.io
    import MDAnalysis
    from MDAnalysis.lib.mdamath import triclinic_box

    write_psf(topology := Path(path).with_name("box.psf"))
    if str(path).endswith(".xyz"):
        symbols = [name[0] for name in NAMES]
        return ase.io.write(path, [ase.Atoms(symbols, wrapped(x, box), cell=box, pbc=True) for x in frames])
    universe = MDAnalysis.Universe(str(topology), np.array([wrapped(x, box) for x in frames]))
    with MDAnalysis.Writer(str(path), len(NAMES), multiframe=True) as writer:
        for step in universe.trajectory:
            step.dimensions = triclinic_box(*box)
            writer.write(universe.atoms)


def cut_by_hand(angstrom, reach, box=TRICLINIC):
    """The quantum atoms, and all positions with each water at the image nearest to the dye's middle."""
    dye, waters = angstrom[:4], angstrom[4:].reshape(-1, 3, 3).copy()
    shifts = np.array(list(product(range(-2, 3), repeat=3))) @ box
    for water in waters:
        water += shifts[np.linalg.norm(water.mean(0) + shifts - dye.mean(0), axis=1).argmin()]
    near = np.linalg.norm(waters[:, :, None] - dye, axis=-1).min((1, 2)) <= reach
    return np.append([True] * 4, near.repeat(3)), np.vstack([dye, *waters])


def pyscf_states(angstrom, reach, nstates=1):
    quantum, angstrom = cut_by_hand(angstrom, reach)
    atoms = [(name[0], x) for name, x, kept in zip(NAMES, angstrom, quantum) if kept]
    mf = gto.M(atom=atoms, basis="sto-3g", verbose=0).RHF()
    return qmmm.mm_charge(mf, angstrom[~quantum], CHARGES[~quantum]).run().TDA().run(nstates=nstates + 2)
