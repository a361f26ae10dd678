"""Work and memory must grow linearly, on a chain whose short-ranged density shows it early."""

import tracemalloc

import numpy as np
import pytest
from pyscf import gto

import spamm_tdscf as st
from spamm_tdscf.runtime import ledger

STEEPEST = 1.13  # the power of the size; a chain's ends and the depth of its trees add up to 0.09
KINDS = {
    "shell_pairs",
    "pairs_tested",
    "elements_gathered",
    "quartets",
    "coulomb_near",
    "leaves",
    "leaf_products",
}


def dye_in_a_wire(molecules):
    """A row of H2, with one stretched molecule in the middle that carries the lowest root."""
    atoms = []
    for k in range(molecules):
        atoms += [("H", (3.0 * k, 0, 0)), ("H", (3.0 * k, 1.0 if k == molecules // 2 else 0.74, 0))]
    return gto.M(atom=atoms, basis="3-21g", verbose=0)


def cost(mol):
    """The root, the cycles and builds, the work for each of those, and the peak of traced memory."""
    tracemalloc.start()
    try:
        with ledger.recording() as ground:
            mf = st.RHF(mol).run()
        with ledger.recording() as response:
            td = st.TDHF(mf).run()
            td.oscillator_strength(), td.populations(0), td.transition_density(0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert td.converged.all() and set(ground.work) >= KINDS
    work = {f"scf {kind}": ground.work[kind] / mf.n_iterations for kind in ground.work}
    work |= {f"response {kind}": amount / td.n_builds for kind, amount in response.work.items()}
    return td.e[0], np.array([mf.n_iterations, td.n_builds]), work | {"memory": peak}


def test_work_and_memory_grow_linearly_and_the_error_does_not():
    cost(dye_in_a_wire(20))  # loads the kernels
    (short_root, few, short), (long_root, many, long) = cost(dye_in_a_wire(150)), cost(dye_in_a_wire(600))
    powers = {kind: np.log(long[kind] / short[kind]) / np.log(600 / 150) for kind in long if long[kind]}
    assert max(powers.values()) < STEEPEST, powers
    assert (many <= few + 2).all()
    assert long_root == pytest.approx(short_root, rel=2e-5)


def test_a_solvent_and_a_spectrum_cost_linear_work():
    builds, work = [], []
    for molecules in (60, 240):
        with ledger.recording() as record:
            mf = st.RHF(dye_in_a_wire(molecules), solvent="water").run()
            builds.append(st.Polarizability(mf, np.linspace(0.3, 0.5, 5), damping=0.05).run().n_builds)
        work.append([record.work[kind] for kind in ("solvent_near", "solvent_multipoles", "quartets")])
    assert builds[1] <= 1.2 * builds[0]
    assert (np.log(np.divide(work[1], work[0])) / np.log(4) < STEEPEST).all(), work


def test_the_pose_changes_neither_the_answer_nor_the_work():
    plain = st.structures.ppv(3, basis="3-21g")
    rng = np.random.default_rng(0)
    turn, order = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.permutation(plain.natm)
    positions = plain.atom_coords("angstrom") @ turn + 1000
    posed = gto.M(atom=[(plain.elements[k], positions[k]) for k in order], basis="3-21g", verbose=0)
    found = []
    for mol in (plain, posed):
        with ledger.recording() as record:
            found.append((st.TDHF(st.RHF(mol)).run(), record.work))
    (first, first_work), (second, second_work) = found
    assert second.e[0] == pytest.approx(first.e[0], rel=1e-4)
    np.testing.assert_allclose(second.populations(0), np.array(first.populations(0))[:, order], atol=1e-3)
    for kind in ("quartets", "leaf_products"):
        assert second_work[kind] == pytest.approx(first_work[kind], rel=0.3)
