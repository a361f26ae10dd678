"""Products of shells as records of Hermite Gaussians."""

from typing import Any

import numpy as np

from spamm_tdscf.kernels.cache import kernel
from spamm_tdscf.kernels.integrals.shapes import HEADER

NORMALISATION = np.sqrt(2) * np.pi**1.25  # its square is the 2 pi^(5/2) of a repulsion integral


@kernel
def _distance_squared(shells: Any, a: int, b: int) -> float:
    r = shells.centre
    return (r[a, 0] - r[b, 0]) ** 2 + (r[a, 1] - r[b, 1]) ** 2 + (r[a, 2] - r[b, 2]) ** 2


@kernel
def overlapping_shells(
    shells: Any, first_shell: np.ndarray, atom_pairs: np.ndarray, decay: np.ndarray, out: np.ndarray
) -> int:
    """Count the shell pairs with a primitive pair whose Gaussian prefactor is above exp(-decay).

    `decay` is indexed by the two shapes. As many as fit are listed in `out`, as (shell of the smaller shape,
    other shell, number of such primitive pairs).
    """
    found = 0
    for pair in range(len(atom_pairs)):
        i, j = atom_pairs[pair, 0], atom_pairs[pair, 1]
        for a in range(first_shell[i], first_shell[i + 1]):
            for b in range(max(a, first_shell[j]), first_shell[j + 1]):
                apart, limit = _distance_squared(shells, a, b), decay[shells.shape[a], shells.shape[b]]
                starts, x, primitives = shells.primitive_start, shells.exponents, 0
                for m in range(starts[shells.kind[a]], starts[shells.kind[a] + 1]):
                    for n in range(starts[shells.kind[b]], starts[shells.kind[b] + 1]):
                        primitives += x[m] * x[n] * apart <= limit * (x[m] + x[n])
                if primitives and found < len(out):
                    swap = shells.shape[a] > shells.shape[b]
                    out[found, 0], out[found, 1] = (b, a) if swap else (a, b)
                    out[found, 2] = primitives
                found += primitives > 0
    return found


@kernel
def hermite_table(table: np.ndarray, axis: int, to_a: float, to_b: float, exponent: float) -> None:
    """McMurchie and Davidson's E[axis, i, j, t] without the Gaussian prefactor; `to_a` is P - A."""
    e, half = table[axis], 0.5 / exponent
    e[0, 0, 0] = 1.0
    for i in range(e.shape[0]):
        for j in range(i == 0, e.shape[1]):
            m, n, arm = (i, j - 1, to_b) if j else (i - 1, 0, to_a)
            for t in range(i + j + 1):
                value = arm * e[m, n, t] if t < i + j else 0.0
                if t:
                    value += half * e[m, n, t - 1]
                if t + 1 < i + j:
                    value += (t + 1) * e[m, n, t + 1]
                e[i, j, t] = value


@kernel
def _schwarz(record: np.ndarray, terms: np.ndarray, repulsion: np.ndarray, scaled: np.ndarray) -> float:
    """The largest sqrt((ab|ab)) of a primitive pair; `scaled[h]` is exponent^(order of h / 2)."""
    largest, first = 0.0, 0
    while first < len(terms):
        last = first
        while last < len(terms) and terms[last, 0] == terms[first, 0] and terms[last, 1] == terms[first, 1]:
            last += 1
        value = 0.0
        for k in range(first, last):
            row = 0.0
            for m in range(first, last):
                row += repulsion[terms[k, 2], terms[m, 2]] * scaled[terms[m, 2]] * record[HEADER + m]
            value += row * scaled[terms[k, 2]] * record[HEADER + k]
        largest, first = max(largest, value), last
    return np.sqrt(largest / np.sqrt(2 * record[1]))


@kernel
def fill_records(
    shells: Any,
    pairs: np.ndarray,
    expansion: Any,
    table: np.ndarray,
    repulsion: np.ndarray,
    orders: np.ndarray,
    decay: float,
    cutoff: float,
    records: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Write each pair's records above `cutoff`, strongest first, and their `counts`; return the total."""
    flat, steps, scaled = table.reshape(-1), expansion.steps, np.empty(len(orders))
    starts, c, used = shells.primitive_start, shells.coefficients, 0
    for pair in range(len(pairs)):
        a, b, first = pairs[pair, 0], pairs[pair, 1], used
        apart = _distance_squared(shells, a, b)
        for m in range(starts[shells.kind[a]], starts[shells.kind[a] + 1]):
            for n in range(starts[shells.kind[b]], starts[shells.kind[b] + 1]):
                x, y = shells.exponents[m], shells.exponents[n]
                if x * y * apart > decay * (x + y):
                    continue
                record, p = records[used], x + y
                record[1] = p
                for axis in range(3):
                    span = shells.centre[b, axis] - shells.centre[a, axis]
                    record[2 + axis] = y / p * span
                    hermite_table(table, axis, y / p * span, -x / p * span, p)
                for k in range(HEADER, len(record)):
                    record[k] = 0.0
                factor = NORMALISATION / p * np.exp(-x * y / p * apart)
                for s in range(len(steps)):
                    weight = factor * expansion.weights[s] * c[m, steps[s, 1]] * c[n, steps[s, 2]]
                    product = flat[steps[s, 3]] * flat[steps[s, 4]] * flat[steps[s, 5]]
                    record[HEADER + steps[s, 0]] += weight * product
                for h in range(len(orders)):
                    scaled[h] = np.sqrt(p) ** orders[h]
                record[0] = _schwarz(record, expansion.terms, repulsion, scaled)
                if record[0] <= cutoff:
                    continue
                if a == b:
                    for k in range(HEADER, len(record)):
                        record[k] *= 0.5
                place, used = used, used + 1
                while place > first and records[place - 1, 0] < records[place, 0]:
                    for k in range(len(record)):
                        records[place - 1, k], records[place, k] = records[place, k], records[place - 1, k]
                    place -= 1
        for place in range(used - 2, first - 1, -1):
            records[place, 0] += records[place + 1, 0]
        counts[pair] = used - first
    return used
