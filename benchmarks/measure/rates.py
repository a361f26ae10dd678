"""The integral kernels' floating-point operations, derived from their counted work, and their times."""

from itertools import combinations_with_replacement, product

import numpy as np

import spamm_tdscf as st
from benchmarks.measure.kernels import AMPLITUDE, exchange_build, fastest, random_density
from benchmarks.molecules import build
from spamm_tdscf.basis.pairs import PairClass, shell_pairs
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.coulomb.build import Coulomb, _sites
from spamm_tdscf.fock.xc import Functional, Quadrature
from spamm_tdscf.kernels.coulomb.j_engine import _add_unrolled
from spamm_tdscf.kernels.integrals.gaussian_potential import TABLES
from spamm_tdscf.kernels.integrals.shapes import expansion, hermites

SEED_FLOPS = 20  # the distance, the exponents and the Boys function's asymptote, for one primitive quartet


def exchange_rate(tau_2e: float, **molecule: object) -> dict:
    """The density's elements are all of one size, so that the Schwarz factors alone say what survives."""
    mol = build(**molecule)
    classes = shell_pairs(Basis(mol), st.Accuracy(tau_2e=tau_2e).tau_pair)
    flops = sum(
        _exchange_flops(bra, ket, tau_2e / AMPLITUDE)
        for ket, bra in combinations_with_replacement(classes, 2)
    )
    return {"flops": flops} | fastest(exchange_build(mol, AMPLITUDE * np.sign(random_density(mol)), tau_2e))


def _exchange_flops(bra: PairClass, ket: PairClass, floor: float) -> float:
    """What the surviving quartets need; idle lanes and the Boys function's near branch are not counted."""

    def surviving(left: np.ndarray, right: np.ndarray) -> int:
        return int((len(right) - np.sort(right).searchsorted(floor / left)).sum())

    outer, inner = expansion(*bra.shapes), expansion(*ket.shapes)
    na, nb, nc, nd = (shape.size for shape in bra.shapes + ket.shapes)
    recursion = 2 * sum(len(hermites(order)) for order in range(outer.order + inner.order + 1))
    per_primitive = SEED_FLOPS + recursion + 2 * len(inner.terms) * len(hermites(outer.order))
    flops = (
        surviving(bra.records[:, 0], ket.records[:, 0]) * per_primitive
        + surviving(bra.records[:, 0], ket.bound) * 2 * len(outer.terms) * nc * nd
        + surviving(bra.bound, ket.bound) * 16 * na * nb * nc * nd  # eight multiply-adds into K
    )
    return flops / (2 if bra is ket else 1)


def coulomb_rate(**molecule: object) -> dict:
    """At a threshold of zero every Gaussian meets every other, in the near field and in float64."""
    mol = build(**molecule)
    basis = Basis(mol)
    pairs, density = shell_pairs(basis, st.Accuracy().tau_pair), basis.from_pyscf(random_density(mol))
    sites = _sites(basis, pairs, np.ones(len(basis.shells.atom)))[0]
    coulomb, counts = Coulomb(basis, pairs), np.bincount(sites.orders).tolist()
    flops = sum(n * m * _coulomb_flops(i, j) for (i, n), (j, m) in product(enumerate(counts), repeat=2))
    return {"flops": flops, "sites": counts} | fastest(lambda: coulomb([density], 0.0))


class _Tally:
    """Stands in for the code generator's lanes and vectors, and counts the arithmetic that is asked of it."""

    flops = 0

    def _count(self, *_: object) -> "_Tally":
        self.flops += 1
        return self

    __add__ = __mul__ = add_to = _count

    def broadcast(self, *_: object) -> "_Tally":
        return self


def _coulomb_flops(target: int, source: int) -> int:
    """Between two Gaussians of these orders."""
    order, polynomial, tally = target + source, 2 * TABLES[64][1], _Tally()
    _add_unrolled(tally, [tally] * 3, [tally] * (order + 1), None, None, target)
    return SEED_FLOPS + polynomial + (polynomial + 5 * order if order else 0) + tally.flops


def quadrature_rate(xc: str, **molecule: object) -> dict:
    """One application of f_xc. Only its matrix products count, and not the basis functions' values."""
    mol, accuracy = build(**molecule), st.Accuracy()
    basis = Basis(mol)
    quadrature = Quadrature(basis, Functional(xc), accuracy.grid_level, accuracy.tau_2e)
    kernel = quadrature.kernel(basis.from_pyscf(mol.RHF().get_init_guess() / 2), singlet=True)
    change = basis.from_pyscf(random_density(mol))
    timed = fastest(lambda: kernel([change]))
    return {"flops": 2 * timed["work"]["grid_products"]} | timed
