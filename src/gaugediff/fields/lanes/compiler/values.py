"""Numbers and matrices with one value per lane. Their arithmetic emits LLVM vector code, unrolled over N."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, cast

from llvmlite import ir
from numba.core.cgutils import alloca_once_value, get_or_insert_function

INT = ir.IntType(32)
Phase = bool | None
"""True for U(N), whose determinant has a phase, and None for SU(N). As types they select code at no cost."""
_FUSE = ("contract", "nsz")  # allows fused multiply-adds, and keeps NaN and the order of sums


def _is_zero(vector: ir.Value) -> bool:
    """Whether it is known to be zero when the kernel is compiled."""
    return isinstance(vector, ir.Constant) and vector == vector.type(None)


@dataclass(frozen=True)
class Real:
    builder: ir.IRBuilder
    vector: ir.Value

    def constant(self, value: float) -> "Real":
        kind = self.vector.type
        return Real(self.builder, ir.Constant(kind, [float(value)] * kind.count if value else None))

    def _vector_of(self, other: "Real | float") -> ir.Value:
        return (other if isinstance(other, Real) else self.constant(other)).vector

    def _binary(self, instruction: str, other: Any) -> "Real":
        if not isinstance(other, Real | int | float):
            return NotImplemented
        a, b = self.vector, self._vector_of(other)
        if instruction != "fdiv" and _is_zero(b):  # LLVM keeps x * 0, for the sake of NaN
            return Real(self.builder, b if instruction == "fmul" else a)
        if instruction in ("fmul", "fadd") and _is_zero(a):
            return Real(self.builder, a if instruction == "fmul" else b)
        return Real(self.builder, getattr(self.builder, instruction)(a, b, flags=_FUSE))

    def __add__(self, other: Any) -> "Real":
        return self._binary("fadd", other)

    def __sub__(self, other: Any) -> "Real":
        return self._binary("fsub", other)

    def __mul__(self, other: Any) -> Any:
        return self._binary("fmul", other)

    def __truediv__(self, other: "Real | float") -> "Real":
        return self._binary("fdiv", other) if isinstance(other, Real) else self * (1 / other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Real":
        return self.constant(other) - self

    def __rtruediv__(self, other: float) -> "Real":
        return self.constant(other) / self

    def __neg__(self) -> "Real":
        return (
            self if _is_zero(self.vector) else Real(self.builder, self.builder.fneg(self.vector, flags=_FUSE))
        )

    def __gt__(self, other: "Real | float") -> ir.Value:
        """A mask; false for NaN."""
        return self.builder.fcmp_ordered(">", self.vector, self._vector_of(other))

    def _intrinsic(self, name: str) -> "Real":
        kind = self.vector.type
        full_name = f"llvm.{name}.v{kind.count}f32"
        function = get_or_insert_function(self.builder.module, ir.FunctionType(kind, [kind]), full_name)
        return Real(self.builder, self.builder.call(function, [self.vector]))

    def sqrt(self) -> "Real":
        return self._intrinsic("sqrt")

    def rounded(self) -> "Real":
        return self._intrinsic("rint")

    def __abs__(self) -> "Real":
        return self._intrinsic("fabs")

    def parts(self) -> list["Real"]:
        return [self]


@dataclass(frozen=True)
class Complex:
    """Also the matrix of U(1)."""

    re: Real
    im: Real
    n: ClassVar[int] = 1
    in_memory: ClassVar[bool] = False

    def __add__(self, other: "Complex | Real | float") -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.re + other.re, self.im + other.im)
        return Complex(self.re + other, self.im)

    def __neg__(self) -> "Complex":
        return Complex(-self.re, -self.im)

    def __sub__(self, other: "Complex | Real | float") -> "Complex":
        return self + -other

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Complex):
            return Complex(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)
        if isinstance(other, Matrix):
            return NotImplemented
        return Complex(self.re * other, self.im * other)

    __radd__, __rmul__ = __add__, __mul__

    def add_product(self, a: "Complex", b: "Complex") -> "Complex":
        """self + a b, in the order that makes four fused multiply-adds."""
        return Complex(self.re + a.re * b.re - a.im * b.im, self.im + a.re * b.im + a.im * b.re)

    def conj(self) -> "Complex":
        return Complex(self.re, -self.im)

    def norm2(self) -> Real:
        return self.re * self.re + self.im * self.im

    def parts(self) -> list[Real]:
        return [self.re, self.im]

    __matmul__, H = __mul__, property(conj)

    @property
    def T(self) -> "Complex":
        return self

    def __getitem__(self, index: tuple[int, int]) -> "Complex":
        return self

    def trace(self) -> "Complex":
        return self

    def inner(self, other: "Complex") -> "Complex":
        return self.conj() * other


Row = Sequence[Complex]
Entries = Iterator[tuple[tuple[int, int], Complex]]


def sum_of_products(pairs: Iterable[tuple[Complex, Complex]]) -> Complex:
    """Given a generator, each pair is read just before its use, which takes few registers."""
    pairs = iter(pairs)
    total = operator.mul(*next(pairs))
    for a, b in pairs:
        total = total.add_product(a, b)
    return total


@dataclass(frozen=True)
class Matrix:
    """`entry(i, j)` is called at each use, so a matrix in memory takes no registers until it is needed."""

    n: int
    entry: Callable[[int, int], Complex]
    in_memory: bool = False

    @classmethod
    def of(cls, n: int, entry: Callable[[int, int], Complex]) -> "Matrix":
        """Compute every entry now."""
        entries = {(i, j): entry(i, j) for i in range(n) for j in range(n)}
        return cls(n, lambda i, j: entries[i, j]) if n > 1 else cast(Matrix, entries[0, 0])

    def __getitem__(self, index: tuple[int, int]) -> Complex:
        return self.entry(*index)

    @property
    def H(self) -> "Matrix":
        return Matrix(self.n, lambda i, j: self[j, i].conj(), self.in_memory)

    @property
    def T(self) -> "Matrix":
        return Matrix(self.n, lambda i, j: self[j, i], self.in_memory)

    def __add__(self, other: "Matrix | Complex | Real | float") -> "Matrix":
        """A number stands for that multiple of the identity."""
        if isinstance(other, Matrix):
            return Matrix.of(self.n, lambda i, j: self[i, j] + other[i, j])
        return Matrix.of(self.n, lambda i, j: self[i, j] + other if i == j else self[i, j])

    def __neg__(self) -> "Matrix":
        return Matrix(self.n, lambda i, j: -self[i, j], self.in_memory)

    def __sub__(self, other: "Matrix | Complex | Real | float") -> "Matrix":
        return self + -other

    def __mul__(self, factor: Complex | Real | float) -> "Matrix":
        return Matrix.of(self.n, lambda i, j: self[i, j] * factor)

    __rmul__ = __mul__

    def __matmul__(self, other: "Matrix") -> "Matrix":
        return product(self, other)

    def trace(self) -> Complex:
        return sum((self[i, i] for i in range(1, self.n)), self[0, 0])

    def inner(self, other: "Matrix") -> Complex:
        """Tr self^† other. Rows are summed apart, for shorter chains of dependent instructions."""
        span = range(self.n)
        rows = [sum_of_products((self[i, j].conj(), other[i, j]) for j in span) for i in span]
        return sum(rows[1:], rows[0])

    def parts(self) -> list[Real]:
        return [part for i in range(self.n) for j in range(self.n) for part in self[i, j].parts()]


def row_times(row: Row, m: Matrix, start: Row = (), first: int = 0) -> Row:
    """start + row m, from the column `first` on."""
    sums = list(start[first:]) or [row[0] * m[0, j] for j in range(first, m.n)]
    for k in range(0 if start else 1, m.n):
        sums = [total.add_product(row[k], m[k, j]) for j, total in enumerate(sums, first)]
    return sums


def product_entries(a: Matrix, b: Matrix, start: Matrix | None = None) -> Entries:
    """start + a b by rows, which fit into registers. Each reads all of `b`: by columns if that is dear."""
    if a.in_memory and not b.in_memory:
        yield from (((j, i), z.conj()) for (i, j), z in product_entries(b.H, a.H, start and start.H))
        return
    for i in range(a.n):
        row = row_times(row_of(a, i), b, row_of(start, i) if start else ())
        yield from (((i, j), z) for j, z in enumerate(row))


def product(a: Matrix, b: Matrix, start: Matrix | None = None) -> Matrix:
    """start + a b, in registers."""
    entries = dict(product_entries(a, b, start))
    return Matrix.of(a.n, lambda i, j: entries[i, j])


def row_of(m: Matrix, i: int) -> Row:
    return [m[i, j] for j in range(m.n)]


def colours(size: int) -> int:
    """N, from the 2 N^2 numbers of a matrix."""
    return math.isqrt(size // 2)


def assemble(parts: Sequence[Real]) -> Any:
    """The inverse of `parts()`."""
    if len(parts) == 1:
        return parts[0]
    if len(parts) == 2:
        return Complex(*parts)
    n = colours(len(parts))
    return Matrix(n, lambda i, j: Complex(parts[2 * (i * n + j)], parts[2 * (i * n + j) + 1]))


def where(mask: ir.Value, a: Any, b: Any) -> Any:
    pairs = zip(a.parts(), b.parts(), strict=True)
    return assemble([Real(x.builder, x.builder.select(mask, x.vector, y.vector)) for x, y in pairs])


def any_lane(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    bits = builder.bitcast(mask, ir.IntType(mask.type.count))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def repeat_while(
    pending: Callable[..., ir.Value], step: Callable[..., Sequence[Any]], *state: Any
) -> list[Any]:
    """state = step(*state) in the lanes where pending(*state), until there are none."""
    builder = state[0].parts()[0].builder
    slots = [[alloca_once_value(builder, part.vector) for part in value.parts()] for value in state]
    test, body, done = (builder.append_basic_block(name) for name in ("test", "body", "done"))
    builder.branch(test)

    builder.position_at_end(test)
    current = [assemble([Real(builder, builder.load(slot)) for slot in value]) for value in slots]
    mask = pending(*current)
    builder.cbranch(any_lane(builder, mask), body, done)

    builder.position_at_end(body)
    for value, old, new in zip(slots, current, step(*current), strict=True):
        for slot, part in zip(value, where(mask, new, old).parts(), strict=True):
            builder.store(part.vector, slot)
    builder.branch(test)

    builder.position_at_end(done)
    return current
