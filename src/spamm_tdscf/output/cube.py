"""Densities on a grid in Gaussian's cube format, written a slab at a time."""

import warnings
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from pyscf import gto, lib
from scipy import sparse
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from spamm_tdscf.errors import InputWarning
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.files import atomic_file
from spamm_tdscf.runtime.threads import for_each

MARGIN = 5.0  # bohr of space around the atoms
MOST_POINTS = 20_000_000  # a file of 260 MB
SLAB_POINTS = 1_000_000
BOX = 14  # points along each edge of a box that shares one list of shells
NEGLIGIBLE = 1e-6  # a basis function's value


class Grid(NamedTuple):
    origin: np.ndarray
    spacing: float
    counts: np.ndarray

    @classmethod
    def around(cls, mol: gto.Mole, spacing: float) -> "Grid":
        low, high = mol.atom_coords().min(axis=0), mol.atom_coords().max(axis=0)
        extent, asked = high - low + 2 * MARGIN, spacing
        while np.prod(np.ceil(extent / spacing) + 1) > MOST_POINTS:
            spacing *= 1.02
        if spacing > asked:
            message = f"cubes get a spacing of {spacing:.2f} bohr, to stay within {MOST_POINTS:,} points"
            warnings.warn(message, InputWarning, stacklevel=2)
        spacing = round(spacing, 6)  # as the header will have it
        counts = np.ceil(extent / spacing).astype(int) + 1
        return cls(((low + high - spacing * (counts - 1)) / 2).round(6), spacing, counts)


def write_cubes(mol: gto.Mole, grid: Grid, densities: dict[Path, sparse.sparray]) -> None:
    """Each matrix D, in PySCF's order, as the sum of D[i, j] chi_i(r) chi_j(r).

    Each rank gives some of its rows, and rank 0 writes their sum.
    """
    team = ranks.current()
    sampler = _Sampler(mol, grid, [sparse.csr_array(matrix) for matrix in densities.values()])
    nx, ny, nz = grid.counts
    thickness = int(np.clip(SLAB_POINTS // (ny * nz), 1, BOX))
    row_format = ("%13.5E" * 6 + "\n") * ((nz - 1) // 6) + "%13.5E" * ((nz - 1) % 6 + 1) + "\n"
    with ExitStack() as stack, threadpool_limits(1):  # our own threads fill the cores
        files = [stack.enter_context(atomic_file(path)) for path in densities if not team.rank]
        for file, path in zip(files, densities):
            _write_header(file, path.stem, mol, grid)
        for x in range(0, nx, thickness):
            slab = np.zeros((len(densities), min(thickness, nx - x), ny, nz), np.float32)
            corners = product([x], range(0, ny, BOX), range(0, nz, BOX))
            ledger.count("cube_values", sum(for_each(partial(sampler.fill, slab), corners)))
            for file, values in zip(files, team.sum(slab)):
                file.writelines((row_format % tuple(row.tolist())).encode() for row in values.reshape(-1, nz))


class _Sampler:
    """Evaluates densities on a compact set of points from the shells that reach it."""

    def __init__(self, mol: gto.Mole, grid: Grid, matrices: list[sparse.csr_array]) -> None:
        self.mol, self.grid, self.matrices, self.first = mol, grid, matrices, mol.ao_loc_nr()
        self.has_row = np.any([np.diff(matrix.indptr) for matrix in matrices], axis=0)
        self.centres = mol.atom_coords()[mol._bas[:, gto.ATOM_OF]]
        _, examples, kinds = np.unique(mol._bas[:, gto.PTR_COEFF], return_index=True, return_inverse=True)
        self.reach = np.array([_reach(mol, shell) for shell in examples])[kinds]
        self.tree, self.longest = KDTree(self.centres), self.reach.max()

    def fill(self, slab: np.ndarray, corner: tuple[int, int, int]) -> int:
        """Fill one box of the slab, and say how many values of basis functions that took."""
        _, y, z = corner
        box = slab[:, :, y : y + BOX, z : z + BOX]
        points = self.grid.origin + self.grid.spacing * (np.indices(box.shape[1:]).reshape(3, -1).T + corner)
        if not len(shells := self._shells_near(points[0], points[-1])):
            return 0
        sizes = self.first[shells + 1] - self.first[shells]
        functions = np.repeat(self.first[shells] - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
        if not self.has_row[functions].any():
            return 0
        near = self.mol.copy(deep=False)
        near._bas = self.mol._bas[shells]
        with lib.with_omp_threads(1):
            chi = near.eval_gto("GTOval", points)
        for values, matrix in zip(box, self.matrices):
            block = matrix[functions][:, functions].toarray()
            values[...] = np.einsum("pi,pi->p", chi @ block, chi).reshape(values.shape)
        return chi.size

    def _shells_near(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        radius = self.longest + np.linalg.norm(high - low) / 2
        shells = np.array(self.tree.query_ball_point((low + high) / 2, radius, return_sorted=True), int)
        gaps = np.linalg.norm(self.centres[shells] - np.clip(self.centres[shells], low, high), axis=1)
        return shells[gaps < self.reach[shells]]


def _reach(mol: gto.Mole, shell: int) -> float:
    radii = np.geomspace(0.1, 100, 200)
    weights = np.abs(mol._libcint_ctr_coeff(shell)).max(axis=1)
    values = radii ** mol.bas_angular(shell) * (np.exp(-np.outer(radii**2, mol.bas_exp(shell))) @ weights)
    return float(radii[values > NEGLIGIBLE].max(initial=0.1))


def _write_header(file: BinaryIO, title: str, mol: gto.Mole, grid: Grid) -> None:
    def row(count: int, values: np.ndarray) -> str:
        return f"{count:5d}" + "".join(f" {value:11.6f}" for value in values)

    lines = [f"spamm-tdscf {title}, per cubic bohr", "OUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z"]
    lines.append(row(mol.natm, grid.origin))
    lines += [row(count, step) for count, step in zip(grid.counts, grid.spacing * np.eye(3))]
    for element, charge, position in zip(mol.elements, mol.atom_charges(), mol.atom_coords()):
        lines.append(row(gto.charge(element), np.array([charge, *position])))
    file.write("".join(line + "\n" for line in lines).encode())
