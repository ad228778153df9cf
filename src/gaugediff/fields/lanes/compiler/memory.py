"""Lane values in arrays."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir
from numba.core.cgutils import alloca_once_value, for_range, get_or_insert_function

from gaugediff.fields.lanes.compiler.values import INT, Complex, Entries, Matrix, Real, Row, assemble, colours

_USUAL_COUNTS = 2, 4  # of channels
_FEW_COLOURS = 3


class _VolatileLoad(ir.LoadInstr):
    """LLVM would merge the loads of an entry, run out of registers, and copy the matrix to the stack."""

    def descr(self, buf: list[str]) -> None:
        super().descr(buf)
        buf[-1] = buf[-1].replace("load", "load volatile", 1)


@dataclass(frozen=True)
class Cell:
    """An element of an array: `size` vectors in memory."""

    builder: ir.IRBuilder
    pointer: ir.Value
    size: int

    def _place(self, index: int) -> ir.Value:
        return self.builder.gep(self.pointer, [INT(index)])

    def read(self, index: int) -> ir.Value:
        return self.builder.load(self._place(index), align=4)

    def write(self, index: int, vector: ir.Value) -> None:
        self.builder.store(vector, self._place(index), align=4)

    def hidden(self) -> "Cell":
        """Else LLVM keeps a pointer to each entry of a matrix, and counts them all up in every loop."""
        shape = ir.FunctionType(self.pointer.type, [self.pointer.type])
        return replace(self, pointer=self.builder.asm(shape, "", "=r,0", [self.pointer], side_effect=False))

    @property
    def value(self) -> Any:
        """A matrix is read at each use of an entry: do not use it after a `store` to this cell."""
        if self.size <= 2:
            return assemble([Real(self.builder, self.read(index)) for index in range(self.size)])
        n = colours(self.size)
        return Matrix(n, lambda i, j: self.entry(i * n + j), in_memory=True)

    @property
    def once(self) -> Any:
        """`value`, for a formula that uses each number once, so that the arithmetic can read it in place."""
        if self.size <= 2:
            return self.value
        n = colours(self.size)
        return Matrix(
            n, lambda i, j: Complex(*(Real(self.builder, self.read(2 * (i * n + j) + k)) for k in range(2)))
        )

    def real(self, index: int) -> Real:
        load = self.read(index)
        load.__class__ = _VolatileLoad
        return Real(self.builder, load)

    def entry(self, index: int) -> Complex:
        return Complex(self.real(2 * index), self.real(2 * index + 1))

    def put(self, index: int, z: Complex) -> None:
        for k, part in enumerate(z.parts()):
            self.write(2 * index + k, part.vector)

    def store_entries(self, entries: Entries) -> None:
        """Each as soon as it is computed, so the cell must not be a factor in them."""
        for (i, j), z in entries:
            self.put(i * colours(self.size) + j, z)

    def stream(self, m: Matrix) -> None:
        """Compute and store one entry at a time. Of this cell, an entry may read only its own place."""
        self.store_entries(((i, j), m[i, j]) for i in range(m.n) for j in range(m.n))

    def store_row(self, i: int, row: Row) -> None:
        self.store_entries(((i, j), z) for j, z in enumerate(row))

    def store(self, value: Real | Complex | Matrix) -> None:
        for index, part in enumerate(value.parts()):
            self.write(index, part.vector)

    @property
    def lines(self) -> range:
        """Where its cache lines start, in bytes."""
        return range(0, 4 * self.size * self.pointer.type.pointee.count, 64)

    def prefetch(self, line: int) -> None:
        """Start loading into the nearest cache."""
        byte = ir.IntType(8).as_pointer()
        shape = ir.FunctionType(ir.VoidType(), [byte, INT, INT, INT])
        function = get_or_insert_function(self.builder.module, shape, "llvm.prefetch.p0")
        address = self.builder.gep(self.builder.bitcast(self.pointer, byte), [INT(line)])
        self.builder.call(function, [address, INT(0), INT(3), INT(1)])

    def or_zeros(self, first: ir.Value) -> "Cell":
        """To add to: a cell of zeros if `first`, which saves a pass to clear the array."""
        module, vector = self.builder.module, self.pointer.type.pointee
        name = f"zeros.{self.size}.{vector.count}"
        if name not in module.globals:
            zeros = ir.GlobalVariable(module, ir.ArrayType(vector, self.size), name)
            zeros.initializer, zeros.linkage, zeros.align = zeros.value_type(None), "linkonce_odr", 64
        nothing = self.builder.bitcast(module.globals[name], self.pointer.type)
        return Cell(self.builder, self.builder.select(first, nothing, self.pointer), self.size)

    def accumulate(self, term: Matrix, first: ir.Value) -> None:
        source = self.or_zeros(first)
        for index, part in enumerate(term.parts()):
            self.write(index, (Real(self.builder, source.read(index)) + part).vector)


@dataclass(frozen=True)
class ThreadCell(Cell):
    """One thread's lane of a cell: single numbers that lie `stride` apart.

    A GPU has registers enough, and other warps to run while one waits. So nothing is hidden from LLVM, which
    can then keep a scratch cell in registers, and nothing is prefetched.
    """

    stride: int
    is_zero: ir.Value | None = None

    def _place(self, index: int) -> ir.Value:
        return super()._place(index * self.stride)

    def read(self, index: int) -> ir.Value:
        value = super().read(index)
        return value if self.is_zero is None else self.builder.select(self.is_zero, value.type(None), value)

    def real(self, index: int) -> Real:
        return Real(self.builder, self.read(index))

    def hidden(self) -> Cell:
        return self

    @property
    def lines(self) -> range:
        return range(0)

    def or_zeros(self, first: ir.Value) -> Cell:
        return replace(self, is_zero=first)


def prefetch_during(function: ir.Function, cells: Iterable[Cell]) -> None:
    """Between the function's reads and writes of cells. All at once, the CPU would wait for most lines."""
    accesses = [
        step
        for block in function.blocks
        for step in block.instructions
        if isinstance(step, _VolatileLoad)
        or (isinstance(step, ir.StoreInstr) and not isinstance(step.operands[1], ir.AllocaInstr))
    ]
    lines = [(cell, line) for cell in cells for line in cell.lines]
    for index, (cell, line) in enumerate(lines):
        cell.builder.position_before(accesses[index * len(accesses) // len(lines)])
        cell.prefetch(line)


@dataclass(frozen=True)
class Cells:
    """An array of one axis, whose length is known only when the kernel runs."""

    builder: ir.IRBuilder
    count: ir.Value
    at: Callable[[ir.Value], Cell]

    def runs(self, n: int) -> Iterator[list[ir.Value]]:
        """Lists of indices, to emit the same work for each. As the kernel runs, every index comes once.

        With few colours `n`, counting costs as much as the work, so the usual counts come as one list.
        """
        builder = self.builder
        other, done = builder.append_basic_block("other"), builder.append_basic_block("done")
        switch = builder.switch(self.count, other)
        for count in _USUAL_COUNTS if n <= _FEW_COLOURS else ():
            switch.add_case(count, case := builder.append_basic_block("case"))
            builder.position_at_end(case)
            yield [self.count.type(k) for k in range(count)]
            builder.branch(done)
        builder.position_at_end(other)
        with for_range(builder, self.count) as loop:
            yield [loop.index]
        builder.branch(done)
        builder.position_at_end(done)

    def sum(self, term: Callable[[ir.Value], Row], start: Row) -> Row:
        """start + the sum of term(k) over the indices. Unlike a whole matrix, a row stays in registers."""
        builder = self.builder
        slots = [[alloca_once_value(builder, part.vector) for part in z.parts()] for z in start]

        def sums() -> Row:
            return [Complex(*(Real(builder, builder.load(slot)) for slot in pair)) for pair in slots]

        for indices in self.runs(len(start)):
            row = sums()
            for k in indices:
                row = [total + z for total, z in zip(row, term(k), strict=True)]
            for pair, z in zip(slots, row, strict=True):
                for slot, part in zip(pair, z.parts(), strict=True):
                    builder.store(part.vector, slot)
        return sums()

    def __getitem__(self, index: ir.Value) -> Any:
        return self.at(index).once
