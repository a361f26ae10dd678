"""`SpammMatrix`, and the operations that take several of them."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike

from spamm_tdscf.errors import InputError
from spamm_tdscf.kernels.arrays import CACHE_LINE, LEAF
from spamm_tdscf.kernels.matrix.leaf_simd import leaf_times_vector, transpose_leaf
from spamm_tdscf.kernels.matrix.leafwise import leaf_norms, multiply_vector, transpose_leaves
from spamm_tdscf.kernels.matrix.quadtree import COLUMN
from spamm_tdscf.matrix.multiply import Culling, Quadtree, multiply
from spamm_tdscf.matrix.pool import Pool, Stored, address, aligned_copy, leaf_count, spans
from spamm_tdscf.matrix.sums import dots, weighted_sum
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.ranks import Team
from spamm_tdscf.runtime.threads import for_each

Shape = tuple[int, int]
CULLING = 0.1  # matrix functions skip sub-products at this share of their threshold for leaves
SHARED_VECTOR_LEAVES = 1000  # ranks share a product with a vector from this size on


class SpammMatrix:
    """An immutable real matrix: a quadtree of Frobenius norms over dense leaves of 32 x 32.

    `leaves[n]` sits at leaf row `rows[n]` and column `cols[n]`, in no particular order, and is zero beyond
    `shape`. On the result of a product, `error_bound` bounds the Frobenius norm of what culling left out.
    """

    __array_ufunc__ = None  # NumPy scalars defer to __rmul__

    def __init__(self, stored: Stored, shape: Shape, error_bound: float = 0.0) -> None:
        self._stored, self.leaves, self.norms = stored, stored.leaves, stored.norms
        self.shape: Shape = (int(shape[0]), int(shape[1]))
        self.dtype: np.dtype = stored.leaves.dtype
        self.error_bound = error_bound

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
        unread = Stored(rows << 32 | cols, leaves, np.full(len(rows), np.inf))
        return cls(weighted_sum([1.0], [unread], _threshold(tau), leaves.dtype), shape)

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
        if not padded.nnz:
            return cls.zeros(a.shape, padded.dtype)
        padded.resize([leaf_count(size) * LEAF for size in a.shape])
        blocks = padded.tobsr((LEAF, LEAF))
        rows = np.arange(len(blocks.indptr) - 1).repeat(np.diff(blocks.indptr))
        return cls.from_leaves(rows, blocks.indices, blocks.data, a.shape, tau)

    @classmethod
    def from_diagonal(cls, diagonal: ArrayLike) -> "SpammMatrix":
        diagonal = np.asarray(diagonal)
        values = _padded(diagonal, len(diagonal))
        leaves = np.zeros((len(values), LEAF, LEAF), _storage(diagonal.dtype))
        leaves[:, range(LEAF), range(LEAF)] = values
        places = np.arange(len(leaves))
        return cls.from_leaves(places, places, leaves, (len(diagonal), len(diagonal)))

    @classmethod
    def identity(cls, size: int, dtype: DTypeLike = np.float64) -> "SpammMatrix":
        return cls.from_diagonal(np.ones(size, dtype))

    @classmethod
    def zeros(cls, shape: Shape, dtype: DTypeLike = np.float64) -> "SpammMatrix":
        return cls(Pool(0, _storage(dtype)).close([], []), shape)

    def to_dense(self) -> np.ndarray:
        down, across = map(leaf_count, self.shape)
        padded = np.zeros((down, LEAF, across, LEAF), self.dtype)
        padded[self.rows, :, self.cols] = self.leaves
        return np.ascontiguousarray(
            padded.reshape(down * LEAF, across * LEAF)[: self.shape[0], : self.shape[1]]
        )

    def to_sparse(self) -> scipy.sparse.csr_array:
        if not len(self.norms):
            return scipy.sparse.csr_array(self.shape, dtype=self.dtype)
        start, cols, places = self.by_rows()
        padded = tuple(leaf_count(size) * LEAF for size in self.shape)
        sparse = scipy.sparse.bsr_array((self.leaves[places], cols, start), shape=padded).tocsr()
        sparse.eliminate_zeros()
        sparse.resize(self.shape)
        return sparse

    @cached_property
    def rows(self) -> np.ndarray:
        return self._stored.keys >> 32

    @cached_property
    def cols(self) -> np.ndarray:
        return self._stored.keys & COLUMN

    @cached_property
    def tree(self) -> Quadtree:
        return Quadtree.over(self._stored)

    @cached_property
    def _by_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        places = self._stored.keys.argsort()
        return (
            self.rows[places].searchsorted(np.arange(leaf_count(self.shape[0]) + 1)),
            self.cols[places],
            places,
        )

    def by_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Compressed leaf rows: where each row starts, the rising columns, and the places in `leaves`."""
        return self._by_rows

    @property
    def n_leaves(self) -> int:
        return len(self.norms)

    @property
    def nbytes(self) -> int:
        return self.leaves.nbytes

    @property
    def peak(self) -> float:
        """The largest Frobenius norm of a leaf, the size against which thresholds are set."""
        return float(self.norms.max(initial=0))

    @property
    def nnz(self) -> int:
        """How many elements are not zero."""
        return int(np.count_nonzero(self.leaves))

    @ledger.activity("algebra")
    def with_leaves(self, leaves: np.ndarray) -> "SpammMatrix":
        """The same pattern with other values. It takes over the array, which must be zero beyond `shape`."""
        if leaves.shape != self.leaves.shape:
            raise InputError(f"the leaves must have the shape {self.leaves.shape}, not {leaves.shape}")
        leaves, norms = np.ascontiguousarray(leaves, _storage(leaves.dtype)), np.empty(len(leaves))
        if leaves.ctypes.data % CACHE_LINE:
            leaves = aligned_copy(leaves)
        for_each(lambda span: leaf_norms(address(leaves[span]), norms[span]), spans(len(norms)))
        return SpammMatrix(Stored(self._stored.keys, leaves, norms), self.shape)

    def empty_leaves(self) -> np.ndarray:
        """An aligned array like `leaves`, which `with_leaves` takes without a copy."""
        return Pool(len(self.norms), self.dtype).leaves(len(self.norms))

    @ledger.activity("algebra")
    def scaled(self, rows: ArrayLike | None = None, cols: ArrayLike | None = None) -> "SpammMatrix":
        """diag(rows) @ self @ diag(cols)"""
        left, right = (
            _padded(np.ones(size) if factors is None else np.asarray(factors), size).astype(self.dtype)
            for factors, size in zip((rows, cols), self.shape)
        )
        leaves = self.empty_leaves()

        def scale(span: slice) -> None:
            np.multiply(self.leaves[span], left[self.rows[span], :, None], out=leaves[span])
            leaves[span] *= right[self.cols[span], None, :]

        for_each(scale, spans(len(leaves)))
        return self.with_leaves(leaves)

    @property
    @ledger.activity("algebra")
    def T(self) -> "SpammMatrix":
        leaves, routine = self.empty_leaves(), transpose_leaf(8 * self.dtype.itemsize)

        def transpose(span: slice) -> None:
            transpose_leaves(
                routine, address(leaves[span]), address(self.leaves[span]), span.stop - span.start
            )

        for_each(transpose, spans(len(leaves)))
        return SpammMatrix(Stored(self.cols << 32 | self.rows, leaves, self.norms), self.shape[::-1])

    def astype(self, dtype: DTypeLike) -> "SpammMatrix":
        return self if self.dtype == dtype else combine([1.0], [self], dtype=dtype)

    def filter(self, tau: float) -> "SpammMatrix":
        """Without the leaves whose Frobenius norm is below tau."""
        return combine([1.0], [self], tau) if (self.norms < _threshold(tau)).any() else self

    def multiply(self, b: "SpammMatrix", tau: float = 0) -> "SpammMatrix":
        """self @ b, skipping every sub-product whose norms multiply to less than tau."""
        return products([(1.0, self, b)], tau)

    @ledger.activity("algebra")
    def apply(self, vector: np.ndarray) -> np.ndarray:
        """self @ vector, in float64."""
        (start, cols, places), padded = self.by_rows(), _padded(vector, self.shape[1])
        out = np.zeros((len(start) - 1, LEAF))
        pool, routine = address(self.leaves), leaf_times_vector(8 * self.dtype.itemsize)

        def rows(span: slice) -> None:
            multiply_vector(
                routine, out[span], pool, (start[span.start : span.stop + 1], cols, places), padded
            )

        team = ranks.current() if len(places) >= SHARED_VECTOR_LEAVES else ranks.ALONE
        ends = team.cut("vectors", np.diff(start)) if team else np.array([0, len(out)])
        first, end = ends[team.rank : team.rank + 2]
        tasks = spans(end - first, (start[end] - start[first]) // 4)
        for_each(rows, [slice(first + span.start, first + span.stop) for span in tasks])
        team.fill(ends, out)
        return out.ravel()[: self.shape[0]]

    def dot(self, b: "SpammMatrix") -> float:
        """The Frobenius product, the sum of self[i, j] b[i, j]."""
        return float(gram([self], [b])[0, 0])

    def diagonal(self) -> np.ndarray:
        places = np.flatnonzero(self.rows == self.cols)
        values = np.zeros((leaf_count(min(self.shape)), LEAF))
        values[self.rows[places]] = self.leaves.diagonal(axis1=1, axis2=2)[places]
        return values.ravel()[: min(self.shape)]

    def trace(self) -> float:
        return float(self.diagonal().sum())

    def norm(self) -> float:
        """The Frobenius norm."""
        return float(np.sqrt(np.square(self.norms).sum()))

    def max_abs(self) -> float:
        """The largest absolute element."""
        if not len(self.norms):
            return 0.0
        largest = np.abs(self.leaves[self.norms.argmax()]).max()
        rivals = np.flatnonzero(self.norms > largest)  # no element exceeds its leaf's norm
        peaks = for_each(
            lambda span: np.abs(self.leaves[rivals[span]]).max(initial=largest), spans(len(rivals))
        )
        return float(max(peaks))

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
    return SpammMatrix(weighted_sum(weights, [m._stored for m in matrices], _threshold(tau), dtype), shape)


@ledger.activity("algebra")
def gram(xs: Sequence[SpammMatrix], ys: Sequence[SpammMatrix]) -> np.ndarray:
    """The Frobenius product of each x with each y, reading every matrix once."""
    if not (xs and ys):
        return np.zeros((len(xs), len(ys)))
    _common_shape([m.shape for m in (*xs, *ys)])
    return dots([x._stored for x in xs], None if ys is xs else [y._stored for y in ys])


@ledger.activity("algebra")
def products(
    terms: Sequence[tuple[float, SpammMatrix, SpammMatrix]],
    tau: float,
    drop: float = 0,
    symmetric: bool = False,
    rows: slice | None = None,
) -> SpammMatrix:
    """The sum of weight * a @ b over `terms`, skipping sub-products whose weighted norms are below tau.

    Leaves of the result below `drop` are left out. `symmetric` promises a symmetric sum: one triangle is
    computed and mirrored. With `rows`, only those leaf rows are computed, and by this rank alone.
    """
    for _, a, b in terms:
        if not (isinstance(a, SpammMatrix) and isinstance(b, SpammMatrix)) or a.shape[1] != b.shape[0]:
            raise InputError(f"cannot multiply {a!r} by {b!r}")
    shape = _common_shape([(a.shape[0], b.shape[1]) for _, a, b in terms])
    if symmetric and shape[0] != shape[1]:
        raise InputError(f"a product of shape {shape} cannot be symmetric")
    culling = Culling(_threshold(tau), _threshold(drop), bool(symmetric))
    dtype = _precision([m for term in terms for m in term[1:]], None)
    terms = [(weight, a, b) for weight, a, b in terms if len(a.norms) and len(b.norms)]
    if not terms:
        return SpammMatrix.zeros(shape, dtype)
    factors = [m for term in terms for m in term[1:]]
    trees = {m: m.astype(dtype).tree for m in dict.fromkeys(factors)}
    depth = (leaf_count(max(size for m in factors for size in m.shape)) - 1).bit_length()
    stored, error_bound = multiply(
        [term[0] for term in terms], [trees[m] for m in factors], depth, culling, rows
    )
    return SpammMatrix(stored, shape, error_bound)


def summed(team: Team, part: SpammMatrix) -> SpammMatrix:
    """The sum of every rank's `part`, in the ranks' order, so that all get the same bits."""
    return combine([1.0], [joined(team, part)]) if team else part


def joined(team: Team, part: SpammMatrix) -> SpammMatrix:
    """Every rank's leaves. Until they are summed, it is a valid matrix only if no two are in one place."""
    if not team:
        return part
    ends = team.ends(len(part.norms))
    pool, mine = Pool(ends[-1], part.dtype), team.mine(ends)
    stored = Stored(pool.keys, pool.leaves(ends[-1]), pool.norms)
    for everyones, own in zip(stored, part._stored):
        everyones[mine] = own
    team.fill(ends, *stored)
    return SpammMatrix(stored, part.shape)


def _storage(dtype: DTypeLike) -> np.dtype:
    dtype = np.dtype(dtype)
    if dtype.kind not in "biuf":
        raise InputError(f"a SpammMatrix holds real numbers, not {dtype}")
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def _precision(matrices: Sequence[SpammMatrix], wanted: DTypeLike | None) -> np.dtype:
    return max(m.dtype for m in matrices) if wanted is None else _storage(wanted)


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
