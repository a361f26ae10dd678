"""Becke's partition of space among atoms, at a cost per point that does not grow with the molecule.

Atom A's cell is h(A) times the product over B of 1 - h(B) (1 - s(A, B)), with Becke's step s. The factor
h fades from 1 to 0 as an atom lies further from the point than the nearest atom does. It depends on the
point alone, so the shares add up to one exactly; where every h is 1 they are Becke's own.
"""

from typing import NamedTuple

import numpy as np

from spamm_tdscf.kernels.cache import fast_kernel

GROUP = 32  # neighbouring points that share a list of atoms
FADE_START, FADE_END = 9.0, 13.0  # bohr beyond the nearest atom


class Surroundings(NamedTuple):
    """Atoms by rising distance from the one that owns the points, which is first and at the origin."""

    positions: np.ndarray
    distances: np.ndarray
    sizes: np.ndarray  # Treutler's: the square root of the Bragg radius


@fast_kernel
def list_near_atoms(
    points: np.ndarray, atoms: Surroundings, near: np.ndarray, apart: np.ndarray, fade: np.ndarray
) -> int:
    """Fill in each atom's distance and h at each point, and list those that matter, the nearest first."""
    nearest, gaps, count, seen, outermost = np.full(GROUP, np.inf), np.empty(len(near)), 0, 0, 0.0
    for p in range(GROUP):
        outermost = max(outermost, np.sqrt(points[0, p] ** 2 + points[1, p] ** 2 + points[2, p] ** 2))
    loneliest = outermost
    while seen < len(near) and atoms.distances[seen] < outermost + loneliest + FADE_END:
        x, y, z = atoms.positions[seen, 0], atoms.positions[seen, 1], atoms.positions[seen, 2]
        for p in range(GROUP):
            r = np.sqrt((points[0, p] - x) ** 2 + (points[1, p] - y) ** 2 + (points[2, p] - z) ** 2)
            apart[seen, p] = r
            nearest[p] = min(nearest[p], r)
        if seen % 16 == 15:
            loneliest = nearest.max()
        seen += 1
    for atom in range(seen):
        presence, gap = 0.0, 0.0
        for p in range(GROUP):
            t = (FADE_END - apart[atom, p] + nearest[p]) * (1 / (FADE_END - FADE_START))
            t = 0.0 if t < 0.0 else 1.0 if t > 1.0 else t
            fade[atom, p] = t * t * t * t * (35 + t * (-84 + t * (70 - 20 * t)))
            presence += t
            gap += apart[atom, p]
        if presence > 0:
            place = count
            while place and gaps[place - 1] > gap:
                near[place], gaps[place] = near[place - 1], gaps[place - 1]
                place -= 1
            near[place], gaps[place] = atom, gap
            count += 1
    return count


@fast_kernel
def own_shares(groups: np.ndarray, atoms: Surroundings, negligible: float, shares: np.ndarray) -> int:
    """The first atom's share of each point of `groups` (group, axis, point). Returns the steps evaluated."""
    near, steps = np.empty(len(atoms.sizes), np.int64), 0
    apart, fade = np.empty((len(near), GROUP)), np.empty((len(near), GROUP))
    cell, limit, own, total = np.empty(GROUP), np.empty(GROUP), np.empty(GROUP), np.empty(GROUP)
    for group in range(len(groups)):
        count = list_near_atoms(groups[group], atoms, near, apart, fade)
        for p in range(GROUP):
            limit[p], own[p], total[p] = negligible / 100, 0.0, 1e-100
        for turn in range(-1, count):
            a = 0 if turn < 0 else near[turn]  # the owner goes first: often its cell is all that is needed
            alive = 1
            if turn >= 0 and a == 0:
                continue
            for p in range(GROUP):
                cell[p] = fade[a, p]
            for k in range(count):
                b = near[k]
                if b == a:
                    continue
                length = 1e-24  # a ghost atom may sit on a real one
                for axis in range(3):
                    length += (atoms.positions[a, axis] - atoms.positions[b, axis]) ** 2
                inverse, ratio = 1 / np.sqrt(length), atoms.sizes[b] / atoms.sizes[a]
                shift, alive = max(-0.5, min(0.5, (ratio - 1 / ratio) / 4)), 0
                for p in range(GROUP):
                    mu = (apart[a, p] - apart[b, p]) * inverse
                    mu += shift * (1 - mu * mu)
                    mu *= 1.5 - 0.5 * mu * mu
                    mu *= 1.5 - 0.5 * mu * mu
                    mu *= 1.5 - 0.5 * mu * mu
                    cell[p] *= 1 - fade[b, p] * (0.5 + 0.5 * mu)
                    alive += cell[p] > limit[p]
                steps += GROUP
                if not alive:
                    break
            if alive:
                for p in range(GROUP):
                    own[p] += cell[p] * (turn < 0)
                    total[p] += cell[p]
                    limit[p] = negligible * total[p] * total[p] / (abs(own[p]) + 1e-200)
            elif turn < 0:
                break
        for p in range(GROUP):
            shares[group, p] = own[p] / total[p] if own[p] > negligible * total[p] else 0.0
    return steps
