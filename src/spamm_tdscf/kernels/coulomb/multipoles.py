"""Cartesian multipole and local expansions, as SIMD routines.

An expansion is a polynomial in the derivatives (X, Y, Z). It acts on harmonic functions, for which
Z^2 = -X^2 - Y^2, so only the (n + 1)^2 monomials X^t Y^u Z^v with v < 2 are kept up to degree n. Products
are formed on a grid, where the position of a product of monomials is the sum of their positions.
"""

from collections.abc import Callable, Sequence
from functools import cache
from math import factorial, pi

import numpy as np
from llvmlite import ir

from spamm_tdscf.kernels.cache import inner
from spamm_tdscf.kernels.coulomb.sites import BATCH, MAX_ORDER
from spamm_tdscf.kernels.integrals.shapes import hermites
from spamm_tdscf.kernels.simd.lanes import Index, Lanes, Vec, index, total
from spamm_tdscf.kernels.simd.native import routine

MAX_DEGREE = 22
SIDE = MAX_DEGREE + 3
GRID = (MAX_ORDER + 3) * SIDE * SIDE
WIDTH = 8  # lanes of float64
BLOCK = 4  # sums that `correlate` forms side by side


def _position(t: Sequence[int]) -> int:
    return (t[2] * SIDE + sum(t)) * SIDE + t[1]


def _monomials(degree: int, powers_of_z: Sequence[int] = (0, 1)) -> list[tuple[int, int, int]]:
    return [(n - u - v, u, v) for n in range(degree + 1) for v in powers_of_z for u in range(n - v + 1)]


KEPT = _monomials(MAX_DEGREE + 1)
# Rows (position, degree) for the components of an expansion, and for those of a site.
EXPANSION_TERMS = np.array([(_position(t), sum(t)) for t in KEPT])
SITE_TERMS = np.array([(_position(t), sum(t)) for t in hermites(MAX_ORDER + 1)])


@cache
def harmonic_form(degree: int) -> np.ndarray:
    """Takes the moments of one degree to a vector whose norm is r^n / n! for a unit charge at distance r."""
    angle = 2 * pi * np.arange(2 * degree + 1) / (2 * degree + 1)
    t, u, _ = np.array(_monomials(degree)[degree**2 :]).T[:, :, None]
    waves = np.fft.fft((1j * np.cos(angle)) ** t * (1j * np.sin(angle)) ** u)[:, : degree + 1] / len(angle)
    norms = [
        factorial(degree - m) * factorial(degree + m) / factorial(degree) ** 2 for m in range(degree + 1)
    ]
    waves *= np.sqrt(np.array(norms) * np.where(np.arange(degree + 1), 2, 1))
    return np.hstack([waves.real, waves.imag[:, 1:]])


def correlate(
    v: Lanes,
    count: Index,
    position: Callable[[Index], ir.Value],
    terms: Callable[[Index], Index],
    term: Callable[[Index], tuple[Vec, ir.Value]],
    tensor: Callable[[ir.Value, ir.Value], Vec],
    add: Callable[[Vec, ir.Value], None],
) -> None:
    """For each a < count, `add` the sum over b < terms(a) of weight(b) * tensor(position(a), position(b)).

    `term(b)` gives the weight and position. The a go in blocks that share the first one's `terms`, so
    positions are read a little beyond `count`.
    """
    b = v.builder
    for block in v.repeat(b.udiv(b.add(index(count), index(BLOCK - 1)), index(BLOCK))):
        rows = [b.add(b.mul(index(block), index(BLOCK)), index(k)) for k in range(BLOCK)]
        positions, sums = [position(a) for a in rows], v.zeros(BLOCK)
        for column in v.repeat(terms(rows[0])):
            weight, offset = term(column)
            for k, start in enumerate(positions):
                v.add_to(weight * tensor(start, offset), sums, k)
        for k, a in enumerate(rows):
            with b.if_then(b.icmp_signed("<", a, index(count))):
                add(v.load(sums, k), a)


def _size(b: ir.IRBuilder, degree: ir.Value) -> ir.Value:
    """The components of an expansion; none for a negative degree."""
    side = b.select(b.icmp_signed("<", degree, index(0)), index(0), b.add(degree, index(1)))
    return b.mul(side, side)


def _lowered(t: Sequence[int], *steps: int) -> tuple[int, ...]:
    return tuple(x - step for x, step in zip(t, steps))


def _exponential(v: Lanes, arm: Sequence[Vec], degree: ir.Value) -> ir.Value:
    """The expansion of exp(xX + yY + zZ), which shifts by `arm`: each degree from the one below."""
    place, zero = {t: k for k, t in enumerate(KEPT)}, len(KEPT)
    steps = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (2, 0, -1), (0, 2, -1)]
    table = v.table([place.get(_lowered(t, *step), zero) for t in KEPT[1:] for step in steps])  # type: ignore[arg-type]
    inverses, e = v.table([1 / sum(t) for t in KEPT[1:]], v.scalar), v.scratch(zero + 1)
    v.store(v.constant(1), e, 0)
    v.store(v.constant(0), e, zero)
    for k in v.repeat(v.builder.sub(_size(v.builder, degree), index(1))):
        x, y, z, zx, zy = (v.load(e, v.read(v.advance(table, k, len(steps)), j)) for j in range(len(steps)))
        value = arm[0] * x + arm[1] * y + arm[2] * (z - zx - zy)
        v.store(value * v.broadcast(inverses, k), v.advance(e, WIDTH), k)
    return e


def _coulomb_tensor(v: Lanes, arm: Sequence[Vec], degree: ir.Value) -> ir.Value:
    """The derivatives of 1 / r on the grid, with up to two along z."""
    b, grid, root = v.builder, v.scratch(3 * SIDE * SIDE), v.inverse_root(total(x * x for x in arm))
    v.store(root, grid)
    rows, factors, inverse = [], [], root * root
    for t in KEPT[1:]:
        n, lower = sum(t), [_lowered(t, *s) for s in ((1, 0, 0), (0, 1, 0), (0, 0, 1), (2, 0, 0), (0, 2, 0))]
        rows += [_position(t), *(_position(s) if min(s) >= 0 else 0 for s in lower)]
        factors += [(1 - 2 * n) * k / n for k in t] + [(1 - n) * k * (k - 1) / n for k in t[:2]]
    table, weights = v.table(rows), v.table(factors, v.scalar)
    for k in v.repeat(b.sub(_size(b, degree), index(1))):
        row, weight = v.advance(table, k, 6), v.advance(weights, k, 5)
        parts = [v.load(grid, v.read(row, j + 1)) * v.broadcast(weight, j) for j in range(5)]
        value = parts[3] + parts[4] + arm[0] * parts[0] + arm[1] * parts[1] + arm[2] * parts[2]
        v.store(value * inverse, grid, v.read(row))
    flat = v.table([_position(t) - 2 * SIDE * SIDE for t in _monomials(MAX_DEGREE + 1, (2,))])
    for k in v.repeat(b.udiv(b.mul(degree, b.sub(degree, index(1))), index(2))):
        below = v.advance(grid, v.read(flat, k), WIDTH)
        v.store(-(v.load(below) + v.load(below, 2)), below, 2 * SIDE * SIDE)
    return grid


@routine("ppppii")
def spread_charges(b: ir.IRBuilder, arguments: Sequence[ir.Value]) -> None:
    """(grid, geometry, charges, terms, count, degree): add the multipoles of 8 sites to a grid of lanes."""
    v, batch = Lanes(b, 64), Lanes(b, 64, BATCH)
    (grid, geometry, charges), terms = map(v.floats, arguments[:3]), v.integers(arguments[3])
    count, degree = arguments[4:]
    shift = _exponential(v, [-batch.load(geometry, axis) for axis in range(3)], degree)
    offsets = v.table((EXPANSION_TERMS[:, 0] * WIDTH).tolist())
    for a in v.repeat(count):
        charge, term = batch.load(charges, a), v.advance(terms, a, 2)
        start = v.advance(grid, v.read(term), WIDTH)
        for k in v.repeat(_size(b, b.sub(degree, v.read(term, 1)))):
            v.add_to(charge * v.load(shift, k), v.advance(start, v.read(offsets, k)))


@routine("ppppii")
def evaluate_local(b: ir.IRBuilder, arguments: Sequence[ir.Value]) -> None:
    """(grid, geometry, potentials, terms, count, degree): add a local expansion's derivatives at 8 sites."""
    v, batch = Lanes(b, 64), Lanes(b, 64, BATCH)
    (grid, geometry, potentials), terms = map(v.floats, arguments[:3]), v.integers(arguments[3])
    count, degree = arguments[4:]
    shift = _exponential(v, [batch.load(geometry, axis) for axis in range(3)], degree)
    offsets = v.table(EXPANSION_TERMS[:, 0].tolist())
    correlate(
        v,
        count,
        lambda a: v.advance(grid, v.read(v.advance(terms, a, 2))),
        lambda a: _size(b, b.sub(degree, v.read(v.advance(terms, a, 2), 1))),
        lambda k: (v.load(shift, k), v.read(offsets, k)),
        v.broadcast,
        lambda value, a: batch.add_to(value, potentials, a),
    )


@routine("pppiii")
def translate_multipoles(b: ir.IRBuilder, arguments: Sequence[ir.Value]) -> None:
    """(locals, arms, moments, degree, densities, stride): add the field of 8 cells to lanes of locals.

    `degree` bounds the sum of the multipole's and the local term's degrees; `stride` parts the densities.
    """
    v = Lanes(b, 64)
    (out, arms, moments), (degree, densities, stride) = map(v.floats, arguments[:3]), arguments[3:]
    grid = _coulomb_tensor(
        v, [Lanes(b, 64, BATCH).load(arms, axis) for axis in range(3)], b.add(degree, index(1))
    )
    offsets, degrees = (v.table(column.tolist()) for column in (EXPANSION_TERMS * (WIDTH, 1)).T)
    for density in v.repeat(densities):
        source, target = v.advance(moments, density, stride), v.advance(out, density, stride)
        correlate(
            v,
            _size(b, degree),
            lambda a: v.advance(grid, v.read(offsets, a)),
            lambda a: _size(b, b.sub(degree, v.read(degrees, a))),
            lambda k, source=source: (v.load(source, k), v.read(offsets, k)),  # type: ignore[misc]
            lambda start, offset: v.load(v.advance(start, offset)),
            lambda value, a, target=target: v.add_to(value, target, a),  # type: ignore[misc]
        )


@inner
def fold(lanes: np.ndarray, degree: int, highest_z: int, grid: np.ndarray, expansion: np.ndarray) -> None:
    """Sum a grid's lanes into an expansion, and leave them zero. `grid` is scratch space."""
    for n in range(degree + 1):
        top = min(n, highest_z)
        for v in range(top, -1, -1):
            row = (v * SIDE + n) * SIDE
            for u in range(n - v + 1):
                value = 0.0
                for lane in range(WIDTH):
                    value += lanes[(row + u) * WIDTH + lane]
                    lanes[(row + u) * WIDTH + lane] = 0.0
                if v + 2 <= top and u <= n - v - 2:
                    value -= grid[row + u + 2 * SIDE * SIDE]
                if v + 2 <= top and u >= 2:
                    value -= grid[row + u - 2 + 2 * SIDE * SIDE]
                grid[row + u] = value
                if v < 2:
                    expansion[n * n + v * (n + 1) + u] = value


@inner
def unfold(expansion: np.ndarray, degree: int, highest_z: int, grid: np.ndarray) -> None:
    """Lay out a local expansion on a grid, with zeros for the next degree."""
    for n in range(degree + 2):
        for v in range(min(n, highest_z) + 1):
            row = (v * SIDE + n) * SIDE
            for u in range(n - v + 1):
                if n > degree:
                    grid[row + u] = 0.0
                elif v < 2:
                    grid[row + u] = expansion[n * n + v * (n + 1) + u]
                else:
                    grid[row + u] = -grid[row + u - 2 * SIDE * SIDE] - grid[row + u + 2 - 2 * SIDE * SIDE]
