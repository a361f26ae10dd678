"""Model molecules of any length, with the long axis along x."""

import math
from numbers import Integral, Real

import numpy as np
from pyscf import gto

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.geometry import MAX_ATOMS, Geometry
from spamm_tdscf.molecule.reader import build_molecule

__all__ = ["nanotube", "polyyne", "ppv"]

CH_BOND = 1.085  # angstrom, like every length here
GRAPHENE_BOND = 1.42


def ppv(rings: int, basis: str = "3-21g") -> gto.Mole:
    """Planar all-trans poly(p-phenylene vinylene) with `rings` rings and one vinylene fewer."""
    return build_molecule(ppv_geometry(rings), basis)


def nanotube(length: float, n: int = 4, m: int = 3, basis: str = "3-21g") -> gto.Mole:
    """A slice of the (n, m) carbon nanotube, `length` angstrom long and closed with hydrogens."""
    return build_molecule(nanotube_geometry(length, n, m), basis)


def polyyne(carbons: int, basis: str = "3-21g") -> gto.Mole:
    """The chain H-(C#C)n-H with an even number of carbons."""
    return build_molecule(polyyne_geometry(carbons), basis)


def polyyne_geometry(carbons: int) -> Geometry:
    if not isinstance(carbons, Integral) or carbons < 2 or carbons % 2:
        raise InputError(f"a polyyne needs an even number of carbons, at least 2, not {carbons}")
    _check_size(carbons + 2)
    bonds = [1.06] + [1.20, 1.37] * (carbons // 2 - 1) + [1.20, 1.06]
    positions = np.outer(np.cumsum([0.0, *bonds]), _direction(0))
    return Geometry(f"polyyne {carbons}", ["H"] + ["C"] * carbons + ["H"], positions)


def ppv_geometry(rings: int) -> Geometry:
    if not isinstance(rings, Integral) or rings < 1:
        raise InputError(f"PPV needs a whole number of rings, at least 1, not {rings}")
    _check_size(14 * rings - 2)
    ring, single, double, bend = 1.397, 1.466, 1.340, 54.0
    period = 2 * (ring + single) * _direction(0) + double * _direction(bend)
    atoms = []
    for k in range(rings):
        centre = k * period
        for angle in range(0, 360, 60):
            atoms.append(("C", centre + ring * _direction(angle)))
            linked = (angle == 0 and k < rings - 1) or (angle == 180 and k > 0)
            if not linked:
                atoms.append(("H", centre + (ring + CH_BOND) * _direction(angle)))
        if k < rings - 1:
            first = centre + (ring + single) * _direction(0)
            second = first + double * _direction(bend)
            outward = CH_BOND * _direction(bend / 2 - 90)
            atoms += [("C", first), ("H", first + outward), ("C", second), ("H", second - outward)]
    along = period / np.linalg.norm(period)
    frame = np.array([along, np.cross([0, 0, 1], along), [0, 0, 1]])
    return Geometry(f"ppv {rings}", [s for s, _ in atoms], np.array([r for _, r in atoms]) @ frame.T)


def nanotube_geometry(length: float, n: int = 4, m: int = 3) -> Geometry:
    """Carbons that the cut leaves with one bond are dropped, and open bonds get a hydrogen."""
    from ase.build import nanotube as periodic_tube
    from scipy.spatial import KDTree

    if not isinstance(length, Real) or not 0 < length < math.inf:
        raise InputError(f"a nanotube's length must be a positive number of angstrom, not {length}")
    if not all(isinstance(i, Integral) and 0 <= i <= 100 for i in (n, m)) or n + m < 3:
        raise InputError(f"nanotube indices must be whole, from 0 to 100, with n + m >= 3, not ({n}, {m})")
    cell = periodic_tube(n, m, length=1, bond=GRAPHENE_BOND)
    period, start = cell.cell[2, 2], 3.0  # starting inside the tube gives both ends their neighbours
    _check_size(int(len(cell) * length / period))
    r = cell.repeat((1, 1, int((length + 2 * start) / period) + 2)).positions[:, [2, 0, 1]]
    bonded = [[j for j in near if j != i] for i, near in enumerate(KDTree(r).query_ball_point(r, 1.6))]
    kept = {i for i in range(len(r)) if start <= r[i, 0] < start + length}
    while loose := {i for i in kept if sum(j in kept for j in bonded[i]) < 2}:
        kept -= loose
    if not kept:
        raise InputError(f"{length:g} angstrom of the ({n}, {m}) nanotube hold no ring; ask for more")
    atoms = []
    for i in sorted(kept, key=lambda i: r[i, 0]):
        atoms.append(("C", r[i]))
        cut = (r[j] - r[i] for j in bonded[i] if j not in kept)
        atoms += [("H", r[i] + CH_BOND * bond / np.linalg.norm(bond)) for bond in cut]
    return Geometry(f"nanotube {length:g}", [s for s, _ in atoms], np.array([r for _, r in atoms]))


def _direction(degrees: float) -> np.ndarray:
    return np.array([math.cos(math.radians(degrees)), math.sin(math.radians(degrees)), 0.0])


def _check_size(atoms: int) -> None:
    if atoms > MAX_ATOMS:
        raise InputError(f"that makes about {atoms:,} atoms, and the limit is {MAX_ATOMS:,}")
