"""A model of the operators A and B that needs no integrals, and the preconditioners made from it."""

from functools import cached_property

import numpy as np

from spamm_tdscf.basis.order import neighbours
from spamm_tdscf.basis.sites import leaf_sites
from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.matrix.pair_weights import short_range_law, times_coulomb_law
from spamm_tdscf.matrix import SpammMatrix, combine, exponential, products
from spamm_tdscf.matrix.pool import spans
from spamm_tdscf.matrix.triples import Triple, triple_products
from spamm_tdscf.response.duals import Dual, excitation_parts, height
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.threads import for_each

TAU = 1e-3  # the model's threshold on leaves, for vectors of unit height
CULL = 0.3 * TAU
ROUGH = 3  # times these thresholds for steps: the next iteration makes up for what they miss
HARDNESS_SCALE = {True: 0.95, False: 1.05}  # by `singlet`; fitted to the lowest states of 20 small molecules
MODEL_ERROR = 0.04  # hartree; how far the model misplaces one kind of state against another
COULOMB_REACH = 30.0  # bohr; transition charges are neutral over shorter distances
TIME_RATIO = 8  # between the terms of the Laplace sum
SOLVE_TOLERANCE, SOLVE_STEPS = 0.1, 12


class Model:
    """A with G replaced by a damped Coulomb law: Hartree-Fock with zero differential overlap.

    It works in float32 at a loose threshold, on matrices in the block P x Q.
    """

    def __init__(self, exact: Liouvillian) -> None:
        ground, share = exact.ground, exact.ground.exchange
        self.singlet, self.spectrum, self.size = exact.singlet, ground.spectrum, ground.basis.size
        self.sites = leaf_sites(ground.basis, HARDNESS_SCALE[exact.singlet])
        blur = np.pi / (4 * share.omega**2) if share.long_range else 0.0  # gives erf(omega r) / r at r = 0
        self.shares = -np.array([share.full, share.long_range, -blur], np.float32)
        self.occupied, self.virtual = (
            combine([1.0], [x], CULL, np.float32) for x in (exact.occupied, exact.virtual)
        )
        # |F - mu| rather than F: what truncation leaks out of the block then costs energy, as it should.
        fine = TAU / 100
        self.levels = products([(1.0, exact.fock, exact.virtual - exact.occupied)], fine / 10, fine, True)
        self.laplace = self._laplace_terms()
        self.levels = combine([1.0], [self.levels], CULL / 3, np.float32)

    def _laplace_terms(self) -> list[tuple[float, SpammMatrix, SpammMatrix]]:
        """1 / (e_a - e_i) as a sum of weight * exp(-t |e_i - mu|) * exp(-t |e_a - mu|), to about 15%."""
        spectrum = self.spectrum
        times, span = [2 / spectrum.gap], spectrum.highest - spectrum.lowest
        while times[0] > 3 / span:
            times.insert(0, times[0] / TIME_RATIO)
        # Each squaring doubles the errors so far; the core levels that decay first can spare some of that.
        tau = CULL / min(times[-1] / times[0], 100)
        decay = exponential(self.levels * -times[0], tau, -times[0] * span)
        terms: list[tuple[float, SpammMatrix, SpammMatrix]] = []
        for time in times:
            for _ in range(TIME_RATIO.bit_length() - 1 if terms else 0):
                tau = min(2 * tau, CULL) if time > times[-1] / 100 else tau
                decay = products([(1.0, decay, decay)], tau / 10, tau, True)
            single = combine([1.0], [decay], CULL, np.float32)
            holes = products([(1.0, single, self.occupied)], CULL / 3, CULL, True)
            terms.append((time * np.log(TIME_RATIO), holes, combine([1.0, -1.0], [single, holes], CULL)))
        return terms

    @cached_property
    def _coulomb_law(self) -> SpammMatrix:
        """Cut off smoothly, which keeps it sparse."""
        centres = self.sites[:, :3].mean(-1, dtype=float)
        radius = np.linalg.norm(self.sites[:, :3] - centres[..., None], axis=1).max(-1)
        i, j = neighbours(centres, COULOMB_REACH + 2 * radius.max()).T
        near = np.linalg.norm(centres[i] - centres[j], axis=1) < COULOMB_REACH + radius[i] + radius[j]
        rows, cols = np.hstack([[i[near], j[near]], [j[near & (i != j)], i[near & (i != j)]]])
        leaves = np.empty((len(rows), LEAF, LEAF), np.float32)
        short_range_law(rows, cols, self.sites, COULOMB_REACH, leaves)
        return SpammMatrix.from_leaves(rows, cols, leaves, (len(self.sites) * LEAF,) * 2, 1e-4)

    def __call__(self, x: SpammMatrix, shift: float = 0.0, slack: float = 1.0) -> SpammMatrix:
        """(A - shift) x, not projected on the block: products with vectors in the block do not need that."""
        ledger.count("model_applications", 1)
        gaps = products([(1.0, self.levels, x), (1.0, x, self.levels)], slack * CULL, slack * CULL)
        return combine([1.0, -shift, 1.0, 1.0], [gaps, x, *self._screening(x)], slack * CULL)

    def deexcitation(self, x: SpammMatrix, gradient: SpammMatrix | None = None) -> SpammMatrix:
        """The Y that goes with an X: (A + omega)^-1 (gradient - B x), with the orbital gaps for A + omega."""
        exchange, coulomb = self._screening(x.astype(np.float32))
        terms = [exchange.T, coulomb] if gradient is None else [exchange.T, coulomb, gradient]
        return self.divide_by_gaps(combine([-1.0, -1.0, 1.0][: len(terms)], terms, dtype=np.float32))

    @ledger.activity("algebra")
    def _screening(self, x: SpammMatrix) -> tuple[SpammMatrix, SpammMatrix]:
        """-K[x] and 2 J[x]"""
        leaves, potential = x.empty_leaves(), np.zeros(self.size, np.float32)

        def exchange(part: slice) -> None:
            times_coulomb_law(
                x.leaves[part], x.rows[part], x.cols[part], self.sites, self.shares, leaves[part]
            )

        for_each(exchange, spans(len(leaves)))
        if self.singlet:
            potential += (
                2 * self._coulomb_law.apply(np.pad(x.diagonal(), (0, -self.size % LEAF)))[: self.size]
            )
        return x.with_leaves(leaves), SpammMatrix.from_diagonal(potential)

    def divide_by_gaps(self, x: SpammMatrix, slack: float = ROUGH) -> SpammMatrix:
        """P x Q / (e_a - e_i), with thresholds relative to the height of x."""
        x, size = x.astype(np.float32), slack * height((x,))
        terms = [Triple(w, left, right, size * CULL / w, size * TAU / w) for w, left, right in self.laplace]
        return triple_products(x, terms, size * CULL, size * TAU)

    def project(self, x: SpammMatrix) -> SpammMatrix:
        term = Triple(1.0, self.occupied, self.virtual, CULL / 3, CULL)
        return triple_products(x.astype(np.float32), [term], CULL / 3, TAU)

    def correction(self, gradient: Dual, shift: float) -> tuple[Dual, float]:
        """The step that would remove a gradient, and by how much it would lower omega times p . q."""
        gx, gy = excitation_parts(gradient)
        x = self._solve(gx, shift)
        if len(gradient) == 1:
            return (x,), x.dot(gx)
        y = self.deexcitation(x, gy)
        return (x + y, x - y), x.dot(gx) + y.dot(gy)

    def _solve(self, gradient: SpammMatrix, shift: float) -> SpammMatrix:
        """(A - shift)^-1 gradient, roughly, by conjugate gradients."""
        size = height((gradient,)) or 1.0
        r = combine([1 / size], [gradient], ROUGH * CULL, np.float32)
        direction = self.divide_by_gaps(r)
        x, start = SpammMatrix.zeros(r.shape, np.float32), r.dot(direction)
        remaining = start
        for step in range(SOLVE_STEPS):
            image = self(direction, shift, ROUGH)
            if (curvature := direction.dot(image)) <= 0:  # a model root lies below the shift: head for it
                x = x + direction if step else direction
                break
            length = remaining / curvature
            x, r = combine([1.0, length], [x, direction]), combine([1.0, -length], [r, image], ROUGH * CULL)
            z = self.divide_by_gaps(r, ROUGH / (height((r,)) or 1.0))
            before, remaining = remaining, r.dot(z)
            if remaining < SOLVE_TOLERANCE**2 * start:
                x += z
                break
            direction = combine([1.0, remaining / before], [z, direction], ROUGH * TAU)
        return x * size
