"""Drawn low triplets, X-ray edges and excitons, against dense diagonalisation as in `sweep`."""

import warnings

import dense
import dense_excitons
import numpy as np
import sweep
from pyscf import gto

import spamm_tdscf as st

UNSATURATED = "C2H2 C3H4_D2d C3H4_C3v N2 HCN NCCN CS2 H2CO CH3CN N2O CO2"
ABSORBERS = "H2CO HCN CO2 C2H2 CH3OH N2O HCOOH CH3CN C2H4 NH3 H2O2 CO N2"
PIGMENTS = "H2CO H2O NH3 HCl H2O2"
VALENCE = 0.2  # hartree; an edge's promise is relative to this


def _drawn(seed, names, bases=("3-21g", "6-31g", "6-31+g"), copies=1, apart=4.5):
    """The generator, a label, the promise, and both ground states."""
    rng = np.random.default_rng([seed, 2])
    name, basis, accuracy = (str(rng.choice(x)) for x in (names.split(), bases, ("loose", "normal")))
    atoms = sweep.turned(name, rng)
    for _ in range(copies - 1):
        atoms = sweep.beside(atoms, sweep.turned(name, rng), rng, apart)
    atoms.rattle(rng.choice([1e-4, 1e-3, 1e-2]), rng=rng)
    mol = gto.M(atom=list(zip(atoms.symbols, atoms.positions)), basis=basis, verbose=0)
    ours, label = st.RHF(mol, accuracy).run(), f"{seed}: {atoms.symbols} {basis} {accuracy}"
    return rng, label, sweep.PROMISE[accuracy], ours, dense.ground(mol, density=ours.make_rdm1())


def triplet_runs(seed):
    """Near an instability every error is magnified."""
    _, label, promise, ours, peer = _drawn(seed, UNSATURATED)
    exact = dense.roots(peer, 2, singlet=False)
    for count in 1, 2:
        yield sweep.judged(label, st.TDHF(ours, count, False, seed=seed), exact and exact.e, promise)


def edge_runs(seed):
    rng, label, promise, ours, peer = _drawn(seed, ABSORBERS)
    elements = ours.mol.elements
    edge = str(rng.choice([element for element in elements if element != "H"]))
    for singlet in True, False:
        count, tda = int(rng.integers(1, 7)), bool(rng.random() < 0.5)
        a, b, _ = dense.core_problem(peer, [n for n, x in enumerate(elements) if x == edge], singlet)
        td = (st.TDA if tda else st.TDHF)(ours, count, singlet, seed=seed, edge=edge)
        exact = dense.solve(a, b, count, tda).e
        yield sweep.judged(f"{label} {edge} {count} {singlet} {tda}", td, exact, promise, VALENCE)


def exciton_runs(seed):
    copies = 2 + seed % 2
    rng, label, promise, ours, peer = _drawn(seed, PIGMENTS, ("sto-3g", "3-21g"), copies)
    sites, tda = np.arange(ours.mol.natm).reshape(copies, -1).tolist(), bool(rng.random() < 0.5)
    with warnings.catch_warnings(action="ignore"):
        model = st.Excitons(ours, sites, 1, tda).run()
    is_split = model.site_shares.min() < 0.5  # then no root is that site's state, as a warning says
    exact = _nearest(model, peer, tda) if is_split else dense_excitons.model(peer, sites, 1, tda).e
    yield sweep.compared(f"{label} {tda}", model, exact, promise)


def left_out_pigment_runs(seed):
    """The last is no site, and couples too weakly to be seen. Each is held against the nearest root."""
    rng, label, promise, ours, peer = _drawn(seed, PIGMENTS, ("sto-3g",), 3, apart=8)
    sites, tda = np.arange(ours.mol.natm).reshape(3, -1).tolist()[:2], bool(rng.random() < 0.5)
    with warnings.catch_warnings(action="ignore"):
        model = st.Excitons(ours, sites, 1, tda).run()
    yield sweep.compared(f"{label} {tda}", model, _nearest(model, peer, tda), promise)


def _nearest(model, peer, tda):
    exact = dense.roots(peer, 20, True, tda).e
    return exact[abs(model.e[:, None] - exact).argmin(1)]
