import tracemalloc

import numpy as np
import pytest
from ase import Atoms
from pyscf import gto

import spamm_tdscf as st
from spamm_tdscf.accuracy import resolve_accuracy
from spamm_tdscf.cli import memory
from spamm_tdscf.scf.environment import Environment

NORMAL = resolve_accuracy("normal")


def above_baseline(mol, accuracy=NORMAL, **options):
    return memory.estimate(mol, accuracy, **options) - memory.BASELINE


def test_the_estimate_is_linear_in_length():
    short, long = (above_baseline(st.structures.ppv(rings)) for rings in (256, 512))  # one density a block
    assert long / short == pytest.approx(2, rel=0.1)


def test_the_estimate_grows_with_what_is_asked():
    mol = st.structures.ppv(32)
    plain = above_baseline(mol)
    assert (
        above_baseline(mol, resolve_accuracy("loose"))
        < plain
        < above_baseline(mol, resolve_accuracy("tight"))
    )
    assert plain < above_baseline(mol, states=5)
    assert plain < above_baseline(mol, kohn_sham=True)
    assert plain < above_baseline(st.structures.ppv(32, basis="6-31g**"))


def test_the_estimate_ignores_the_order_of_atoms():
    mol = st.structures.ppv(64)
    atoms = Atoms(mol.elements, mol.atom_coords("angstrom"))[np.random.default_rng(0).permutation(mol.natm)]
    assert above_baseline(st.read_molecule(atoms, "3-21g")) == pytest.approx(above_baseline(mol), rel=0.1)


def test_an_atom_without_bonds_has_an_estimate():
    assert 0 < above_baseline(gto.M(atom="He", basis="6-31g", verbose=0)) < 1e7


def traced_peak(mol, **environment):
    tracemalloc.start()
    try:
        st.TDA(st.RHF(mol, "loose", **environment)).run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("has_charges", [True, False])
def test_the_estimate_counts_the_environment(has_charges):
    """Against the arrays that a run allocates; the estimate also allows for the gaps that they leave."""
    mol = st.structures.ppv(2, "sto-3g")
    rng = np.random.default_rng(0)
    charges = (rng.normal(size=10**5) / 100, rng.uniform(50, 500, (10**5, 3))) if has_charges else None
    given = {"point_charges": charges, "solvent": None if has_charges else "water"}
    traced_peak(mol, **given)  # loads the kernels
    more = above_baseline(mol, environment=Environment.of(*given.values())) - above_baseline(mol)
    assert 0.7 < more / (traced_peak(mol, **given) - traced_peak(mol)) < 2
