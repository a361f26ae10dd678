"""A chromophore among more and more of its neighbours."""

import numpy as np
from pyscf import gto

import spamm_tdscf as st
from benchmarks.molecules import FAMILIES, find
from spamm_tdscf.molecule.formats import read_geometry
from spamm_tdscf.molecule.reader import build_molecule
from spamm_tdscf.molecule.selection import select_atoms
from spamm_tdscf.molecule.simulation.snapshot import snapshot
from spamm_tdscf.molecule.simulation.system import system_of
from spamm_tdscf.runtime import ledger

SPACING = 4.0  # angstrom


def pocket(file: str, quantum: str, atoms: str, basis: str, xc: str, solvent: str, nstates: int) -> dict:
    """The brightest state of a protein's `quantum` part, with solvent in place of the rest."""
    protein = read_geometry(find(file))
    uncharged = system_of(protein)._replace(charges=np.zeros(len(protein.labels)))
    mol = build_molecule(snapshot(protein, uncharged, quantum, None, None), basis)
    mf = st.RKS(mol, xc, solvent=solvent)
    td = st.TDDFT(mf, nstates, atoms=select_atoms(mol, [atoms])[0]).run()
    bright = td.oscillator_strength().argmax()
    return {
        "n_atoms": mol.natm,
        "charge": mol.charge,
        "energy": float(td.e[bright]),
        "oscillator_strength": float(td.oscillator_strength()[bright]),
        "converged": bool(td.converged.all()),
    }


def stack(molecule: str, size: int, basis: str) -> dict:
    """The excitons, in Hartree-Fock, of so many copies of a flat molecule that lie face to face."""
    one = FAMILIES[molecule](1)
    step = SPACING * np.linalg.svd(one.positions - one.positions.mean(0))[2][-1]
    atoms = [atom for k in range(size) for atom in zip(one.labels, one.positions + k * step)]
    with ledger.recording() as record:
        mf = st.RHF(gto.M(atom=atoms, basis=basis, verbose=0))
        model = st.Excitons(mf, np.arange(len(atoms)).reshape(size, -1)).run()
    return {"converged": bool(model.converged.all()), "n_builds": model.n_builds, "work": dict(record.work)}
