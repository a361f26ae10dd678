"""SIMD arithmetic for generated routines: Python expressions on `Vec` emit LLVM vector code.

Numba's loop vectoriser gives up on long kernels. Vector types always vectorise, and LLVM splits
them to fit AVX2 or NEON, so one generator serves every CPU.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from operator import add
from typing import TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from spamm_tdscf.kernels.cache import cpu

INDEX, I32 = ir.IntType(64), ir.IntType(32)
Index: TypeAlias = ir.Value | int
VECTOR_BITS = 512
LOOKUP = 16  # entries of a table that `Lanes.lookup` keeps in registers


class Vec:
    def __init__(self, lanes: "Lanes", value: ir.Value) -> None:
        self.lanes, self.value = lanes, value

    def _binary(self, name: str, other: "Vec | float") -> "Vec":
        right = other.value if isinstance(other, Vec) else self.lanes.constant(other).value
        emit = getattr(self.lanes.builder, name)
        return Vec(self.lanes, emit(self.value, right, flags=["contract", "nsz"]))

    def __add__(self, other: "Vec | float") -> "Vec":
        return self._binary("fadd", other)

    def __sub__(self, other: "Vec | float") -> "Vec":
        return self._binary("fsub", other)

    def __mul__(self, other: "Vec | float") -> "Vec":
        return self._binary("fmul", other)

    def __truediv__(self, other: "Vec | float") -> "Vec":
        return self._binary("fdiv", other)

    def __neg__(self) -> "Vec":
        return Vec(self.lanes, self.lanes.builder.fneg(self.value))

    __radd__, __rmul__ = __add__, __mul__


def total(terms: Iterable[Vec]) -> Vec:
    return reduce(add, terms)


def index(value: Index) -> ir.Value:
    return value if isinstance(value, ir.Value) else INDEX(int(value))


class Lanes:
    """A vector of floats, and the loads, stores and loops around it.

    `pitch` is the distance in floats between the vectors of an array, by default one vector.
    """

    def __init__(
        self, builder: ir.IRBuilder, bits: int, pitch: int | None = None, size: int = VECTOR_BITS
    ) -> None:
        self.builder, self.bits, self.width = builder, bits, size // bits
        self.pitch = pitch or self.width
        self.scalar = ir.DoubleType() if bits == 64 else ir.FloatType()
        self.type = ir.VectorType(self.scalar, self.width)
        self.avx512 = "+avx512f" in cpu()[1].split(",")
        self.first_lane: Index = 0  # of the longer vectors that are loaded and stored in part

    @property
    def registers(self) -> int:
        """How many of these vectors the CPU can hold."""
        return 32 if self.avx512 else 16 * 256 // (self.width * self.bits)

    def in_one_register(self) -> "Lanes":
        """Vectors as long as this CPU's own."""
        return self if self.avx512 else Lanes(self.builder, self.bits, size=256)

    def by_register(self) -> Iterator["Lanes"]:
        """A `for` over the parts of the vectors that take one register each, for code that would spill."""
        part = Lanes(self.builder, self.bits, self.pitch, VECTOR_BITS if self.avx512 else 256)
        for n in self.repeat(self.width // part.width):
            part.first_lane = self.builder.mul(n, index(part.width)) if isinstance(n, ir.Value) else 0
            yield part

    def floats(self, pointer: ir.Value) -> ir.Value:
        """A routine's pointer argument, as a pointer to this precision's floats."""
        return self.builder.bitcast(pointer, self.scalar.as_pointer())

    def floats_at(self, address: ir.Value) -> ir.Value:
        return self.builder.inttoptr(address, self.scalar.as_pointer())

    def integers(self, pointer: ir.Value) -> ir.Value:
        return self.builder.bitcast(pointer, INDEX.as_pointer())

    def constant(self, x: float) -> Vec:
        return Vec(self, ir.Constant(self.type, [float(x)] * self.width))

    def advance(self, pointer: ir.Value, count: Index, stride: Index = 1) -> ir.Value:
        if isinstance(count, ir.Value) or isinstance(stride, ir.Value):
            return self.builder.gep(pointer, [self.builder.mul(index(count), index(stride))])
        return self.builder.gep(pointer, [index(count * stride)]) if count else pointer

    def skip(self, pointer: ir.Value, count: Index, stride: Index = 1) -> ir.Value:
        """`advance` in whole vectors."""
        if isinstance(stride, ir.Value):
            return self.advance(pointer, count, self.builder.mul(stride, index(self.pitch)))
        return self.advance(pointer, count, stride * self.pitch)

    def read(self, pointer: ir.Value, at: Index = 0) -> ir.Value:
        return self.builder.load(self.advance(pointer, at))

    def narrow(self, double: ir.Value) -> ir.Value:
        """A float64 scalar in this precision."""
        return double if self.bits == 64 else self.builder.fptrunc(double, self.scalar)

    def splat(self, scalar: ir.Value) -> Vec:
        first = self.builder.insert_element(ir.Constant(self.type, None), scalar, I32(0))
        return Vec(self, self._shuffle(first, first, [0] * self.width))

    def broadcast(self, pointer: ir.Value, at: Index = 0) -> Vec:
        return self.splat(self.read(pointer, at))

    def _slot(self, pointer: ir.Value, at: Index) -> ir.Value:
        first = self.advance(self.advance(pointer, self.first_lane), at, self.pitch)
        return self.builder.bitcast(first, self.type.as_pointer())

    def load(self, pointer: ir.Value, at: Index = 0) -> Vec:
        return Vec(self, self.builder.load(self._slot(pointer, at), align=self.bits // 8))

    def store(self, x: Vec, pointer: ir.Value, at: Index = 0) -> None:
        self.builder.store(x.value, self._slot(pointer, at), align=self.bits // 8)

    def add_to(self, x: Vec, pointer: ir.Value, at: Index = 0) -> None:
        self.store(self.load(pointer, at) + x, pointer, at)

    def scratch(self, count: int) -> ir.Value:
        """Stack space; LLVM turns it into registers where every index is a constant."""
        with self.builder.goto_entry_block():
            slots = self.builder.alloca(ir.ArrayType(self.type, count * self.pitch // self.width))
        return self.floats(slots)

    def zeros(self, count: int, unroll: bool = True) -> ir.Value:
        slots = self.scratch(count)
        self.clear(slots, count, unroll)
        return slots

    def clear(self, pointer: ir.Value, count: Index, unroll: bool = False) -> None:
        for k in self.repeat(count, unroll):
            self.store(self.constant(0), pointer, k)

    def repeat(self, count: Index, unroll: bool = False) -> Iterator[Index]:
        """A `for` whose body is emitted `count` times, or once inside a run-time loop."""
        if isinstance(count, int) and (unroll or count == 1):
            yield from range(count)
        else:
            with cgutils.for_range(self.builder, index(count)) as loop:
                yield loop.index

    def table(self, values: Sequence, kind: ir.Type = INDEX) -> ir.Value:
        """A pointer to constants that are compiled into the routine."""
        module, array = self.builder.module, ir.Constant(ir.ArrayType(kind, len(values)), list(values))
        constants = cgutils.global_constant(module, module.get_unique_name("table"), array)
        constants.align = 64
        return self.builder.bitcast(constants, kind.as_pointer())

    def pick(self, values: Sequence[int], at: Index) -> Index:
        return values[at] if isinstance(at, int) else self.read(self.table(values), at)

    def _intrinsic(self, name: str, *args: ir.Value) -> Vec:
        signature = ir.FunctionType(self.type, [x.type for x in args])
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}")
        return Vec(self, self.builder.call(function, args))

    def call(self, name: str, *args: Vec) -> Vec:
        """One of LLVM's element-wise functions: sqrt, fabs, floor, rint."""
        return self._intrinsic(f"{name}.v{self.width}f{self.bits}", *(x.value for x in args))

    def inverse_root(self, x: Vec) -> Vec:
        """1 / sqrt(x) for positive x."""
        if not self.avx512:
            return self.constant(1) / self.call("sqrt", x)
        name = f"x86.avx512.rsqrt14.{'pd' if self.bits == 64 else 'ps'}.512"
        y = self._intrinsic(name, x.value, x.value, ir.IntType(self.width)(-1))
        for _ in range(self.bits // 32):  # each Newton step doubles the estimate's 14 bits
            y = y + (y * 0.5) * (self.constant(1) - (x * y) * y)
        return y

    def whole(self, x: Vec) -> ir.Value:
        """The lanes, rounded towards zero, as indices for `lookup`."""
        return self.builder.fptosi(x.value, ir.VectorType(I32, self.width))

    def lookup(self, tables: Iterable[Iterable[float]], where: ir.Value) -> list[Vec]:
        """Each lane's entry in each of some tables of `LOOKUP` constants."""
        entries = [[float(x) for x in table] for table in tables]
        return [self._permuted(x, where) for x in entries] if self.avx512 else self._fetched(entries, where)

    def _fetched(self, tables: list[list[float]], where: ir.Value) -> list[Vec]:
        """A lane loads its entries of several tables at once, and cheap 128-bit shuffles part them."""
        b, side, found = self.builder, 128 // self.bits, []
        padded, piece = tables + [[0.0] * LOOKUP] * (-len(tables) % side), ir.VectorType(self.scalar, side)
        start = self.table([x for row in zip(*padded) for x in row], self.scalar)
        places = [b.zext(b.extract_element(where, I32(lane)), INDEX) for lane in range(self.width)]
        rows = [self.advance(start, at, len(padded)) for at in places]
        for first in range(0, len(tables), side):
            parts = [b.load(b.bitcast(self.advance(row, first), piece.as_pointer())) for row in rows]
            found += self._from_pieces(parts)
        return found[: len(tables)]

    def _from_pieces(self, pieces: list[ir.Value]) -> list[Vec]:
        """The columns of 128-bit rows, one row for each lane."""
        side = 128 // self.bits
        starts = [x + square for square in range(0, self.width, side) for x in (0, self.width)]
        halves = [[at + k for at in starts for k in range(odd, side, 2)] for odd in (0, 1)]
        return self._unzipped([self._joined(pieces[k::side]) for k in range(side)], halves)

    def _joined(self, parts: list[ir.Value]) -> ir.Value:
        while len(parts) > 1:
            both = list(range(2 * parts[0].type.count))
            parts = [self._shuffle(x, y, both) for x, y in zip(parts[::2], parts[1::2])]
        return parts[0]

    def _permuted(self, entries: list[float], where: ir.Value) -> Vec:
        if self.bits == 32:
            return self._intrinsic("x86.avx512.permvar.sf.512", ir.Constant(self.type, entries), where)
        low, high = ir.Constant(self.type, entries[:8]), ir.Constant(self.type, entries[8:])
        wide = self.builder.zext(where, ir.VectorType(INDEX, self.width))
        return self._intrinsic("x86.avx512.vpermi2var.pd.512", low, wide, high)

    def less(self, x: Vec, bound: Vec | float) -> ir.Value:
        bound = bound if isinstance(bound, Vec) else self.constant(bound)
        return self.builder.fcmp_ordered("<", x.value, bound.value)

    def any(self, mask: ir.Value) -> ir.Value:
        bits = ir.IntType(self.width)
        return self.builder.icmp_unsigned("!=", self.builder.bitcast(mask, bits), bits(0))

    def select(self, mask: ir.Value, yes: Vec, no: Vec) -> Vec:
        return Vec(self, self.builder.select(mask, yes.value, no.value))

    def _shuffle(self, x: ir.Value, y: ir.Value, picks: list[int]) -> ir.Value:
        return self.builder.shuffle_vector(x, y, ir.Constant(ir.VectorType(I32, len(picks)), picks))

    def sum_of_lanes(self, x: Vec) -> ir.Value:
        value, width = x.value, self.width
        while width := width // 2:
            halves = (self._shuffle(value, value, list(range(at, at + width))) for at in (0, width))
            value = self.builder.fadd(*halves)
        return self.builder.extract_element(value, I32(0))

    def transpose(self, rows: Sequence[Vec]) -> list[Vec]:
        """The columns of a square of `width` vectors."""
        if self.avx512:
            halves = [list(range(odd, 2 * self.width, 2)) for odd in (0, 1)]
            return self._unzipped([row.value for row in rows], halves)
        pieces = np.arange(self.width).reshape(-1, 128 // self.bits).tolist()
        parted = ([self._shuffle(row.value, row.value, piece) for row in rows] for piece in pieces)
        return [column for part in parted for column in self._from_pieces(part)]

    def _unzipped(self, parts: list[ir.Value], halves: list[list[int]]) -> list[Vec]:
        """Transposes by parting even from odd places, again and again."""
        for _ in range(len(parts).bit_length() - 1):
            parts = [self._shuffle(x, y, half) for half in halves for x, y in zip(parts[::2], parts[1::2])]
        return [Vec(self, part) for part in parts]

    @contextmanager
    def records(self, pointer: ir.Value, end: ir.Value, stride: Index, scale: ir.Value) -> Iterator[ir.Value]:
        """Loop over records sorted by the bound that each starts with, while bound * scale > 1.

        The first record is always visited.
        """
        b = self.builder
        cursor = cgutils.alloca_once_value(b, pointer)
        body, more, done = (b.append_basic_block(name) for name in ("record", "more", "done"))
        b.branch(body)
        b.position_at_end(body)
        record = b.load(cursor)
        yield record
        following = self.advance(record, stride)
        b.store(following, cursor)
        b.cbranch(b.icmp_unsigned("<", following, end), more, done)
        b.position_at_end(more)
        b.cbranch(b.fcmp_ordered(">", b.fmul(self.read(following), scale), self.scalar(1)), body, done)
        b.position_at_end(done)

    @contextmanager
    def flushing_denormals(self) -> Iterator[None]:
        """Products of small floats underflow often, and x86 CPUs can be very slow on denormals."""
        b = self.builder
        if not b.module.triple.startswith("x86_64"):
            yield
            return
        saved, changed = cgutils.alloca_once(b, I32), cgutils.alloca_once(b, I32)

        def control(name: str, word: ir.Value) -> None:
            signature = ir.FunctionType(ir.VoidType(), [word.type])
            b.call(cgutils.get_or_insert_function(b.module, signature, f"llvm.x86.sse.{name}"), [word])

        control("stmxcsr", saved)
        b.store(b.or_(b.load(saved), I32(0x8040)), changed)  # flush to zero, denormals are zero
        control("ldmxcsr", changed)
        yield
        control("ldmxcsr", saved)
