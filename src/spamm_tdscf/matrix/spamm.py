"""`SpammMatrix`, and the operations that take several of them."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from numbers import Real
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike

from spamm_tdscf.errors import InputError
from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.matrix.keys import COLUMN, peak_and_squares, sorting_order
from spamm_tdscf.kernels.matrix.leaf_simd import leaf_times_vector
from spamm_tdscf.kernels.matrix.leafwise import leaf_norms, multiply_vector
from spamm_tdscf.matrix.distribution.parcel import Parcel
from spamm_tdscf.matrix.distribution.rows import assembled, holders, own_rows, row_ends
from spamm_tdscf.matrix.lazy import lazy
from spamm_tdscf.matrix.multiply import Culling, Factor, Quadtree, multiply
from spamm_tdscf.matrix.pool import (
    SINGLE_RANGE,
    Stored,
    address,
    addresses,
    aligned,
    leaf_count,
    room_for,
    spans,
)
from spamm_tdscf.matrix.sums import copied, dots, in_one_pool, transposed, weighted_sum
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.ranks import ALONE, Team
from spamm_tdscf.runtime.threads import for_each

Shape = tuple[int, int]
CULLING = 0.1  # matrix functions skip sub-products at this share of their threshold for leaves
SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
Method = TypeVar("Method", bound=Callable[..., Any])


def _collective(method: Method) -> Method:
    """It runs on the matrix as the current team holds it, and all of that team must call it."""

    @wraps(method)
    def moved(self: "SpammMatrix", *arguments: Any, **options: Any) -> Any:
        return method(self.here(), *arguments, **options)

    return cast(Method, moved)


class SpammMatrix:
    """An immutable real matrix: a quadtree of Frobenius norms over dense leaves of 32 x 32.

    `leaves[n]` sits at leaf row `rows[n]` and column `cols[n]`, in no particular order, and is zero beyond
    `shape`. On the result of a product, `error_bound` bounds the Frobenius norm of what culling left out.
    A matrix in float64 keeps its faint leaves in float32; see `Stored`.

    Under MPI each rank of its `team` has the leaves of a run of rows, and converts only those to other types.
    Where all ranks make a matrix from the same data, each keeps its rows.
    """

    __array_ufunc__ = None  # NumPy scalars defer to __rmul__

    def __init__(self, stored: Stored, shape: Shape, error_bound: float = 0.0, team: Team = ALONE) -> None:
        self._stored, self.norms = stored, stored.norms
        self.shape: Shape = (int(shape[0]), int(shape[1]))
        self.dtype: np.dtype = stored.leaves.dtype
        self.error_bound, self.team = error_bound, team
        self.fetch: Callable[[], Parcel] | None = None  # gives all leaves to one rank, once it is published

    @property
    def leaves(self) -> np.ndarray:
        """In one array, which may be a new copy each time."""
        return in_one_pool(self._stored).leaves

    def uniform(self) -> "SpammMatrix":
        """With every leaf in its precision, for kernels that read only one."""
        return self if self.dtype == SINGLE else self._like(in_one_pool(self._stored))

    def known_to(self, tau: float) -> "SpammMatrix":
        """As if made at this threshold, so that its sums keep their faint leaves in float32."""
        return self._like(self._stored._replace(faint=SINGLE_RANGE * tau))

    def _like(self, stored: Stored) -> "SpammMatrix":
        return SpammMatrix(stored, self.shape, self.error_bound, self.team)

    def here(self) -> "SpammMatrix":
        """As the current team holds matrices."""
        if self.team.is_like(team := ranks.current()):
            return self
        if self.team and self.team.comm != team.comm:
            if self.fetch is None:
                raise InputError("this matrix is spread over MPI ranks, and one alone cannot use it")
            return SpammMatrix.from_parcel(self.fetch(), self.shape, self.dtype).here()
        parcel = self.parcel().moved(self.team, team, self.shape[0])
        return SpammMatrix.from_parcel(parcel, self.shape, self.dtype, team)

    def parcel(self) -> Parcel:
        return Parcel.of(self._stored)

    @classmethod
    def from_parcel(cls, parcel: Parcel, shape: Shape, dtype: DTypeLike, team: Team = ALONE) -> "SpammMatrix":
        return cls(parcel.stored(dtype), shape, team=team)

    def rehouse(self, stored: Stored, fetch: Callable[[], Parcel]) -> None:
        """Take a copy of the leaves in place of the present ones."""
        _ = self._totals  # later, one rank may ask alone
        self._stored, self.norms, self.fetch = stored._replace(faint=self._stored.faint), stored.norms, fetch
        vars(self).pop("_factor", None)

    @classmethod
    @ledger.activity("algebra")
    def from_leaves(
        cls, rows: ArrayLike, cols: ArrayLike, leaves: np.ndarray, shape: Shape, tau: float = 0
    ) -> "SpammMatrix":
        """Copies the leaves, sums those at one place in the order given, and drops sums below tau."""
        rows, cols = np.asarray(rows, np.int64), np.asarray(cols, np.int64)
        leaves = np.ascontiguousarray(leaves, _storage(leaves.dtype))
        if not rows.shape == cols.shape == leaves.shape[:1] or leaves.shape[1:] != (LEAF, LEAF):
            raise InputError(f"each leaf must be {LEAF} x {LEAF} and have one row and one column")
        for places, size in zip((rows, cols), shape):
            if len(places) and not 0 <= places.min() <= places.max() < leaf_count(size):
                raise InputError(f"a leaf lies outside the shape {tuple(shape)}")
        team = ranks.current()
        unread = Stored(
            rows << 32 | cols, leaves, np.where(holders(team, shape[0], rows) == team.rank, np.inf, 0)
        )
        return cls(weighted_sum([1.0], [unread], _threshold(tau), leaves.dtype), shape, team=team)

    @classmethod
    def from_dense(cls, a: ArrayLike, tau: float = 0) -> "SpammMatrix":
        a = np.asarray(a)
        _check_entries(a.ndim, a)
        down, across = map(leaf_count, a.shape)
        padded = np.zeros((down * LEAF, across * LEAF), _storage(a.dtype))
        padded[: a.shape[0], : a.shape[1]] = a
        leaves = padded.reshape(down, LEAF, across, LEAF).swapaxes(1, 2).reshape(-1, LEAF, LEAF)
        rows, cols = np.indices((down, across)).reshape(2, -1)
        return cls.from_leaves(rows, cols, leaves, a.shape, tau)

    @classmethod
    def from_sparse(cls, a: Any, tau: float = 0) -> "SpammMatrix":
        if not scipy.sparse.issparse(a):
            raise InputError(f"from_sparse needs a scipy.sparse matrix, not {type(a).__name__}")
        padded = scipy.sparse.csr_array(a, dtype=_storage(a.dtype), copy=True)
        _check_entries(a.ndim, padded.data)
        padded.resize([leaf_count(size) * LEAF for size in a.shape])
        own = own_rows(a.shape[0])
        if not (padded := padded[LEAF * own.start : LEAF * own.stop]).nnz:
            return cls.zeros(a.shape, padded.dtype)
        blocks = padded.tobsr((LEAF, LEAF))
        rows = np.arange(own.start, own.stop).repeat(np.diff(blocks.indptr))
        return cls.from_leaves(rows, blocks.indices, blocks.data, a.shape, tau)

    @classmethod
    def from_diagonal(cls, diagonal: ArrayLike) -> "SpammMatrix":
        diagonal = np.asarray(diagonal)
        own = own_rows(len(diagonal))
        values = _padded(diagonal, len(diagonal))[own]
        leaves = np.zeros((len(values), LEAF, LEAF), _storage(diagonal.dtype))
        leaves[:, range(LEAF), range(LEAF)] = values
        places = np.arange(own.start, own.stop)
        return cls.from_leaves(places, places, leaves, (len(diagonal), len(diagonal)))

    @classmethod
    def identity(cls, size: int, dtype: DTypeLike = np.float64) -> "SpammMatrix":
        return cls.from_diagonal(np.ones(size, dtype))

    @classmethod
    def zeros(cls, shape: Shape, dtype: DTypeLike = np.float64) -> "SpammMatrix":
        return cls(Stored.nothing(_storage(dtype)), shape, team=ranks.current())

    @_collective
    def to_dense(self) -> np.ndarray:
        down, across = map(leaf_count, self.shape)
        padded = np.zeros((down, LEAF, across, LEAF), self.dtype)
        padded[self.rows, :, self.cols] = self.leaves
        return np.ascontiguousarray(
            padded.reshape(down * LEAF, across * LEAF)[: self.shape[0], : self.shape[1]]
        )

    @_collective
    def to_sparse(self) -> scipy.sparse.csr_array:
        if not len(self.norms):
            return scipy.sparse.csr_array(self.shape, dtype=self.dtype)
        start, cols, places = self.by_rows()
        padded = tuple(leaf_count(size) * LEAF for size in self.shape)
        sparse = scipy.sparse.bsr_array((self.leaves[places], cols, start), shape=padded).tocsr()
        sparse.eliminate_zeros()
        sparse.resize(self.shape)
        return sparse

    @lazy
    def rows(self) -> np.ndarray:
        return self._stored.keys >> 32

    @lazy
    def cols(self) -> np.ndarray:
        return self._stored.keys & COLUMN

    @lazy
    def _factor(self) -> Factor:
        return Factor(self._stored, Quadtree.over(self._stored), self.shape)

    @property
    def tree(self) -> Quadtree:
        return self._factor.tree

    @lazy
    def _by_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        places = sorting_order(self._stored.keys)
        return (
            self.rows[places].searchsorted(np.arange(leaf_count(self.shape[0]) + 1)),
            self.cols[places],
            places,
        )

    def by_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Compressed leaf rows: where each row starts, the rising columns, and the places in `leaves`."""
        return self._by_rows

    @lazy
    def _totals(self) -> tuple[int, float, float]:
        """All of the matrix's own team must ask together, the first time."""
        count, (peak, squares) = len(self.norms), peak_and_squares(self.norms)
        if self.team:
            counts, peaks, all_squares = self.team.table([count, peak, squares]).T
            count, peak, squares = int(counts.sum()), float(peaks.max()), all_squares.sum()
        return count, peak, math.sqrt(squares)

    @property
    def n_leaves(self) -> int:
        return self._totals[0]

    @property
    def nbytes(self) -> int:
        """On all ranks together, and as if no leaf were faint."""
        return self.n_leaves * LEAF * LEAF * self.dtype.itemsize

    @property
    def peak(self) -> float:
        """The largest Frobenius norm of a leaf, the size against which thresholds are set."""
        return self._totals[1]

    @property
    @_collective
    def nnz(self) -> int:
        """How many elements are not zero."""
        return int(self.team.collect(sum(map(np.count_nonzero, self._stored.pools))).sum())

    @ledger.activity("algebra")
    def with_leaves(self, leaves: np.ndarray) -> "SpammMatrix":
        """The same pattern with other values. It takes over the array, which must be zero beyond `shape`."""
        if leaves.shape != (shape := (len(self.norms), LEAF, LEAF)):
            raise InputError(f"the leaves must have the shape {shape}, not {leaves.shape}")
        leaves, norms = aligned(np.ascontiguousarray(leaves, _storage(leaves.dtype))), np.empty(len(leaves))
        for_each(lambda span: leaf_norms(address(leaves), norms, span.start, span.stop), spans(len(norms)))
        return SpammMatrix(Stored(self._stored.keys, leaves, norms), self.shape, team=self.team)

    def empty_leaves(self) -> np.ndarray:
        """An aligned array like `leaves`, which `with_leaves` takes without a copy."""
        return room_for(len(self.norms), self.dtype)

    @ledger.activity("algebra")
    @_collective
    def scaled(self, rows: ArrayLike | None = None, cols: ArrayLike | None = None) -> "SpammMatrix":
        """diag(rows) @ self @ diag(cols)"""
        left, right = (
            _padded(np.ones(size) if factors is None else np.asarray(factors), size).astype(self.dtype)
            for factors, size in zip((rows, cols), self.shape)
        )
        given, leaves = self.leaves, self.empty_leaves()

        def scale(span: slice) -> None:
            np.multiply(given[span], left[self.rows[span], :, None], out=leaves[span])
            leaves[span] *= right[self.cols[span], None, :]

        for_each(scale, spans(len(leaves)))
        return self.with_leaves(leaves)

    @property
    @ledger.activity("algebra")
    @_collective
    def T(self) -> "SpammMatrix":
        _, leaves, norms, singles, faint = self._stored
        singles = transposed(singles) if len(singles) else singles
        stored = Stored(self.cols << 32 | self.rows, transposed(leaves), norms, singles, faint)
        if self.team:
            stored = assembled(self.team, self.shape[1], [stored], 1.0, 0.0, self.dtype)
        return SpammMatrix(stored, self.shape[::-1], team=self.team)

    def astype(self, dtype: DTypeLike) -> "SpammMatrix":
        if self.dtype == dtype:
            return self
        if dtype != SINGLE or not len((own := self.here())._stored.singles):
            return combine([1.0], [self], dtype=dtype)
        doubles = addresses(own._stored.leaves)  # the faint leaves are shared
        return own._like(own._stored._replace(leaves=copied(doubles, SINGLE), faint=math.inf))

    @_collective
    def filter(self, tau: float) -> "SpammMatrix":
        """Without the leaves whose Frobenius norm is below tau."""
        any_below = self.team.collect(bool((self.norms < _threshold(tau)).any())).any()
        return combine([1.0], [self], tau) if any_below else self

    def multiply(self, b: "SpammMatrix", tau: float = 0) -> "SpammMatrix":
        """self @ b, skipping every sub-product whose norms multiply to less than tau."""
        return products([(1.0, self, b)], tau)

    @ledger.activity("algebra")
    @_collective
    def apply(self, vector: np.ndarray) -> np.ndarray:
        """self @ vector, in float64."""
        (start, cols, places), padded = self.by_rows(), _padded(vector, self.shape[1])
        out = np.zeros((len(start) - 1, LEAF))
        leaves, routines = self._stored.addresses()[places], (leaf_times_vector(64), leaf_times_vector(32))

        def rows(span: slice) -> None:
            multiply_vector(routines, out[span], (start[span.start : span.stop + 1], cols, leaves), padded)

        ends = row_ends(self.team, self.shape[0])
        first, end = ends[self.team.rank : self.team.rank + 2]
        tasks = spans(end - first, int(start[end] - start[first]))
        for_each(rows, [slice(first + span.start, first + span.stop) for span in tasks])
        self.team.fill(ends, out)
        return out.ravel()[: self.shape[0]]

    def dot(self, b: "SpammMatrix") -> float:
        """The Frobenius product, the sum of self[i, j] b[i, j]."""
        return float(gram([self], [b])[0, 0])

    @_collective
    def diagonal(self) -> np.ndarray:
        values = self._own_diagonal()
        self.team.fill(row_ends(self.team, self.shape[0]).clip(max=len(values)), values)
        return values.ravel()[: min(self.shape)]

    @_collective
    def trace(self) -> float:
        return float(self.team.collect(self._own_diagonal().sum()).sum())

    def _own_diagonal(self) -> np.ndarray:
        places = np.flatnonzero(self.rows == self.cols)
        values = np.zeros((leaf_count(min(self.shape)), LEAF))
        leaves = copied(self._stored.addresses()[places], self.dtype)
        values[self.rows[places]] = leaves.diagonal(axis1=1, axis2=2)
        return values

    def norm(self) -> float:
        """The Frobenius norm."""
        return self._totals[2]

    @_collective
    def max_abs(self) -> float:
        """The largest absolute element."""
        return float(self.team.collect(self._own_max_abs).max())

    @lazy
    def _own_max_abs(self) -> float:
        def largest_in(leaves: np.ndarray) -> float:
            return np.abs(copied(leaves, self.dtype)).max(initial=0.0)

        leaves = self._stored.addresses()
        largest = largest_in(leaves[[self.norms.argmax()]]) if len(leaves) else 0.0
        rivals = leaves[self.norms > largest]  # no element exceeds its leaf's norm
        return max(largest, *for_each(largest_in, [rivals[span] for span in spans(len(rivals))]))

    def __matmul__(self, b: "SpammMatrix") -> "SpammMatrix":
        return self.multiply(b) if isinstance(b, SpammMatrix) else NotImplemented

    def __add__(self, b: "SpammMatrix") -> "SpammMatrix":
        return combine([1.0, 1.0], [self, b]) if isinstance(b, SpammMatrix) else NotImplemented

    def __sub__(self, b: "SpammMatrix") -> "SpammMatrix":
        return combine([1.0, -1.0], [self, b]) if isinstance(b, SpammMatrix) else NotImplemented

    def __mul__(self, factor: float) -> "SpammMatrix":
        return combine([factor], [self]) if isinstance(factor, Real) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "SpammMatrix":
        return self * (1 / divisor) if isinstance(divisor, Real) else NotImplemented

    def __neg__(self) -> "SpammMatrix":
        return self * -1.0

    @_collective
    def __reduce__(self) -> tuple:
        """Copies and pickles are rebuilt, so that their pools are aligned too."""
        return SpammMatrix.from_leaves, (self.rows, self.cols, self.leaves, self.shape)

    def __repr__(self) -> str:
        return f"<SpammMatrix {self.shape[0]} x {self.shape[1]}, {self.dtype}, {len(self.norms)} leaves>"


@ledger.activity("algebra")
def combine(
    weights: Iterable[float], matrices: Sequence[SpammMatrix], tau: float = 0, dtype: DTypeLike | None = None
) -> SpammMatrix:
    """The weighted sum, without leaves below tau, in `dtype` or else the widest precision among them."""
    weights = list(weights)
    if len(weights) != len(matrices):
        raise InputError(f"there are {len(weights)} weights for {len(matrices)} matrices")
    shape, dtype = _common_shape([m.shape for m in matrices]), _precision(matrices, dtype)
    stored = weighted_sum(weights, [m.here()._stored for m in matrices], _threshold(tau), dtype)
    return SpammMatrix(stored, shape, team=ranks.current())


@ledger.activity("algebra")
def gram(xs: Sequence[SpammMatrix], ys: Sequence[SpammMatrix]) -> np.ndarray:
    """The Frobenius product of each x with each y, reading every matrix once."""
    if not (xs and ys):
        return np.zeros((len(xs), len(ys)))
    _common_shape([m.shape for m in (*xs, *ys)])
    own = dots([x.here()._stored for x in xs], None if ys is xs else [y.here()._stored for y in ys])
    return ranks.current().sum(own)


@ledger.activity("algebra")
def products(
    terms: Sequence[tuple[float, SpammMatrix, SpammMatrix]],
    tau: float,
    drop: float = 0,
    symmetric: bool = False,
) -> SpammMatrix:
    """The sum of weight * a @ b over `terms`, skipping sub-products whose weighted norms are below tau.

    Leaves of the result below `drop` are left out. `symmetric` promises a symmetric sum: one triangle is
    computed and mirrored.
    """
    for _, a, b in terms:
        if not (isinstance(a, SpammMatrix) and isinstance(b, SpammMatrix)) or a.shape[1] != b.shape[0]:
            raise InputError(f"cannot multiply {a!r} by {b!r}")
    shape = _common_shape([(a.shape[0], b.shape[1]) for _, a, b in terms])
    if symmetric and shape[0] != shape[1]:
        raise InputError(f"a product of shape {shape} cannot be symmetric")
    matrices, team = [m for _, a, b in terms for m in (a, b)], ranks.current()
    culling = Culling(_threshold(tau), _threshold(drop), bool(symmetric), _precision(matrices, None))
    factors = {m: m.here()._factor for m in dict.fromkeys(matrices)}
    stored, error_bound = multiply([term[0] for term in terms], [factors[m] for m in matrices], culling, team)
    return SpammMatrix(stored, shape, error_bound, team)


def _storage(dtype: DTypeLike) -> np.dtype:
    dtype = np.dtype(dtype)
    if dtype.kind not in "biuf":
        raise InputError(f"a SpammMatrix holds real numbers, not {dtype}")
    return SINGLE if dtype.kind == "f" and dtype.itemsize <= 4 else DOUBLE


def _precision(matrices: Sequence[SpammMatrix], wanted: DTypeLike | None) -> np.dtype:
    if wanted is not None:
        return _storage(wanted)
    return DOUBLE if DOUBLE in [m.dtype for m in matrices] else SINGLE


def _threshold(tau: float) -> float:
    if not tau >= 0:
        raise InputError(f"a threshold must be zero or positive, not {tau!r}")
    return float(tau)


def _common_shape(shapes: Sequence[Shape]) -> Shape:
    if len(set(shapes)) != 1:
        raise InputError(f"the terms must have one shape, not {sorted(set(shapes))}")
    return shapes[0]


def _check_entries(dimensions: int, values: np.ndarray) -> None:
    _storage(values.dtype)
    if dimensions != 2:
        raise InputError(f"a matrix has two dimensions, not {dimensions}")
    if not np.isfinite(values).all():
        raise InputError("the matrix holds NaN or infinity")


def _padded(vector: np.ndarray, size: int) -> np.ndarray:
    """In float64, with a row for each leaf."""
    if vector.shape != (size,):
        raise InputError(f"expected a vector of length {size}, not the shape {vector.shape}")
    padded = np.zeros((leaf_count(size), LEAF))
    padded.ravel()[:size] = vector
    return padded
