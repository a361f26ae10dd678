"""A molecule's basis in spatial order, with Pople s and p shells fused."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data import elements
from scipy import sparse

from spamm_tdscf.basis.order import bisect
from spamm_tdscf.errors import InputError
from spamm_tdscf.kernels.integrals.shapes import MAX_MOMENTUM, Shape
from spamm_tdscf.matrix import SpammMatrix


class Contraction(NamedTuple):
    """A kind of shell. Each column of a general contraction is one, without its zero coefficients."""

    shape: Shape
    exponents: np.ndarray
    coefficients: np.ndarray  # (primitive, part of the shape), with the radial normalisation
    functions: np.ndarray  # PySCF's indices, counted from the atom's first function


class Shells(NamedTuple):
    """The shells as plain arrays for kernels. Shell `s` is of kind `k = kind[s]`."""

    atom: np.ndarray
    start: np.ndarray  # the first function of each shell, and the end
    centre: np.ndarray
    kind: np.ndarray
    shape: np.ndarray  # index into `Basis.shapes`
    primitive_start: np.ndarray  # kind k has the primitives primitive_start[k]:primitive_start[k + 1]
    exponents: np.ndarray
    coefficients: np.ndarray  # (primitive, 2); the second column is for the p part of an sp shell


class Basis:
    """Atoms, shells and functions in our order. Coordinates are in bohr from the centre of nuclear charge.

    `atom_order` and `order` give PySCF's index of each of our atoms and functions.
    """

    def __init__(self, mol: gto.Mole) -> None:
        self.mol = mol
        slices = mol.aoslice_by_atom()
        functions = slices[:, 3] - slices[:, 2]
        charges, coordinates = mol.atom_charges().astype(float), mol.atom_coords()
        self.origin = np.average(coordinates, axis=0, weights=charges if charges.any() else None)
        self.atom_order, self.levels = bisect(coordinates - self.origin, functions)
        self.coordinates = coordinates[self.atom_order] - self.origin
        self.charges = charges[self.atom_order]
        self.atom_start = _starts(functions[self.atom_order])
        self.size = int(self.atom_start[-1])
        self.function_atom = np.repeat(np.arange(mol.natm), np.diff(self.atom_start))

        slices = slices[self.atom_order]
        self.kinds, kinds_by_atom = _classify(mol, slices)
        self.shapes = sorted({kind.shape for kind in self.kinds}, key=lambda shape: shape.size)
        atom = np.repeat(np.arange(mol.natm), [len(kinds) for kinds in kinds_by_atom])
        kind = np.concatenate(kinds_by_atom)
        start = _starts(np.array([k.shape.size for k in self.kinds])[kind])
        self.shells = Shells(
            atom,
            start,
            self.coordinates[atom],
            kind,
            np.array([self.shapes.index(k.shape) for k in self.kinds])[kind],
            _starts(np.array([len(k.exponents) for k in self.kinds])),
            np.concatenate([k.exponents for k in self.kinds]),
            np.concatenate([k.coefficients[:, [0, -1]] for k in self.kinds]).copy(order="C"),
        )
        within_atom = np.concatenate([self.kinds[k].functions for k in kind])
        self.order = slices[self.function_atom, 2] + within_atom

    @cached_property
    def protons(self) -> list[int]:
        """Of each atom's element, even for a ghost or under an ECP."""
        symbols = [self.mol.atom_pure_symbol(atom) for atom in self.atom_order]
        return [elements.charge(elements._std_symbol_without_ghost(symbol)) for symbol in symbols]

    def regions(self, atoms: int) -> np.ndarray:
        """The starts, and the end, of compact runs of about this many atoms."""
        return min(self.levels, key=lambda starts: abs(np.log((len(starts) - 1) * atoms / starts[-1])))

    def from_pyscf(self, matrix: Any) -> SpammMatrix:
        """A dense or scipy.sparse matrix over PySCF's functions, in our order."""
        if sparse.issparse(matrix):
            return SpammMatrix.from_sparse(sparse.csr_array(matrix)[self.order][:, self.order])
        return SpammMatrix.from_dense(np.asarray(matrix, float)[np.ix_(self.order, self.order)])

    def to_pyscf(self, matrix: SpammMatrix) -> sparse.csr_array:
        ours = sparse.coo_array(matrix.to_sparse())
        places = (self.order[ours.row], self.order[ours.col])
        return sparse.csr_array((ours.data.astype(float), places), shape=ours.shape)


def softest_exponents(mol: gto.Mole) -> np.ndarray:
    """The smallest exponent of each of PySCF's shells."""
    _, examples, alike = np.unique(mol._bas[:, gto.PTR_EXP], return_index=True, return_inverse=True)
    return np.array([mol.bas_exp(shell).min() for shell in examples])[alike]


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def _classify(mol: gto.Mole, slices: np.ndarray) -> tuple[list[Contraction], list[np.ndarray]]:
    """The distinct kinds of shell, and the kinds on each atom. Atoms of one element share the work."""
    kinds: list[Contraction] = []
    known: dict[bytes, np.ndarray] = {}
    by_atom = []
    for first, last, _, _ in slices:
        key = mol._bas[first:last, gto.ANG_OF :].tobytes()
        if key not in known:
            found = _contractions(mol, range(first, last))
            known[key] = np.arange(len(kinds), len(kinds) + len(found))
            kinds += found
        by_atom.append(known[key])
    if not kinds:
        raise InputError("the molecule has no basis functions")
    return kinds, by_atom


def _contractions(mol: gto.Mole, shells: range) -> list[Contraction]:
    """An s and a p shell with the same exponents are fused: they share the Boys function and recursion."""
    found: list[Contraction] = []
    first = 0
    for shell in shells:
        ell, exponents = int(mol.bas_angular(shell)), mol.bas_exp(shell)
        if ell > MAX_MOMENTUM:
            element = mol.atom_symbol(mol.bas_atom(shell))
            raise InputError(f"the basis has functions with l = {ell} on {element}; g (l = 4) is the highest")
        shape = Shape((ell,), bool(mol.cart) and ell > 1)
        for column in mol.bas_ctr_coeff(shell).T:
            used = column != 0
            weights = (column * gto.gto_norm(ell, exponents))[used, None]
            new = Contraction(shape, exponents[used], weights, np.arange(first, first + shape.size))
            first += shape.size
            for place, s in enumerate(found):
                if ell == 1 and s.shape.momenta == (0,) and np.array_equal(s.exponents, new.exponents):
                    both = np.hstack([s.coefficients, weights]), np.hstack([s.functions, new.functions])
                    found[place] = Contraction(Shape((0, 1)), s.exponents, *both)
                    break
            else:
                found.append(new)
    return found
