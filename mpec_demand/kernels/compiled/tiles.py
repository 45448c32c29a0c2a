"""Two matrix products for thin matrices, which BLAS would spend most of its time packing.

Each works through tiles of sums that stay in vector registers. A tile that overhangs an edge repeats the last row or
vector, so there is no slow remainder. The long axis, of consumers, must be contiguous.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...arrays import Array
from .tools import INTERNAL, OPTIONS, loops
from .width import WIDE

LANES, ACROSS = (8, 4) if WIDE else (4, 2)
"""The numbers in a vector, and the vectors across a tile. With six rows, a tile then fills the registers."""
DEPTH, LENGTH = 32, 512
"""The products and the consumers that are worked on together."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_STRIDED = types.float64[:, :]
_FAST = ("contract", "reassoc", "nsz")


class _Writer:
    """LLVM instructions on vectors, and on the cells of three matrices."""

    def __init__(self, context: Any, builder: Any, matrices: Any) -> None:
        self.context, self.builder = context, builder
        self.matrices = [context.make_array(_STRIDED)(context, builder, each) for each in matrices]
        self.shapes = [cgutils.unpack_tuple(builder, each.shape) for each in self.matrices]
        self.number = partial(context.get_constant, types.intp)

    def clamped(self, first: Any, step: int, count: int, end: Any) -> list[Any]:
        """first, first + step, …, none of which begins within a step of the end."""
        builder = self.builder
        last, places = (
            builder.sub(end, self.number(step)),
            [builder.add(first, self.number(step * k)) for k in range(count)],
        )
        return [builder.select(builder.icmp_signed("<", place, last), place, last) for place in places]

    def cell(self, matrix: int, row: Any, column: Any) -> Any:
        return cgutils.get_item_pointer(self.context, self.builder, _STRIDED, self.matrices[matrix], [row, column])

    def vector(self, matrix: int, row: Any, column: Any) -> Any:
        """The address of a vector."""
        start = self.builder.gep(self.cell(matrix, row, self.number(0)), [column])
        return self.builder.bitcast(start, _VECTOR.as_pointer())

    def load(self, matrix: int, row: Any, column: Any) -> Any:
        return self.builder.load(self.vector(matrix, row, column), align=8)

    def pick(self, vector: Any, lanes: Any) -> Any:
        order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
        return self.builder.shuffle_vector(vector, vector, order)

    def repeated(self, value: Any) -> Any:
        blank = ir.Constant(ir.VectorType(value.type, LANES), None)
        return self.pick(self.builder.insert_element(blank, value, ir.IntType(32)(0)), [0] * LANES)

    def total(self, vector: Any) -> Any:
        while half := vector.type.count // 2:
            vector = self.builder.fadd(self.pick(vector, range(half)), self.pick(vector, range(half, 2 * half)))
        return self.builder.extract_element(vector, ir.IntType(32)(0))

    def sums(self, height: int) -> list[list[Any]]:
        zero = ir.Constant(_VECTOR, None)
        return [[cgutils.alloca_once_value(self.builder, zero) for _ in range(ACROSS)] for _ in range(height)]

    def add_products(self, sums: list[Any], factor: Any, vectors: list[Any]) -> None:
        builder = self.builder
        for slot, vector in zip(sums, vectors, strict=True):
            builder.store(
                builder.fadd(builder.load(slot), builder.fmul(factor, vector, flags=_FAST), flags=_FAST), slot
            )


def _write_dots(height: int, write: _Writer, row: Any, other: Any, first: Any, stop: Any) -> None:
    builder, sums = write.builder, write.sums(height)
    rows, others = (
        write.clamped(row, 1, ACROSS, write.shapes[0][0]),
        write.clamped(other, 1, height, write.shapes[1][0]),
    )

    def add(column: Any, keep: Callable[[Any], Any]) -> None:
        vectors = [keep(write.load(0, each, column)) for each in rows]
        for own, each in zip(sums, others, strict=True):
            write.add_products(own, keep(write.load(1, each, column)), vectors)

    whole = builder.sub(stop, builder.srem(builder.sub(stop, first), write.number(LANES)))
    with cgutils.for_range_slice(builder, first, whole, write.number(LANES)) as (column, _):
        add(column, lambda vector: vector)
    with builder.if_then(builder.icmp_signed("<", whole, stop)):
        last = builder.sub(stop, write.number(LANES))
        lanes = ir.Constant(ir.VectorType(last.type, LANES), list(range(LANES)))
        new = builder.icmp_signed(">=", lanes, write.repeated(builder.sub(whole, last)))
        add(last, lambda vector: builder.select(new, vector, ir.Constant(_VECTOR, None)))
    places = [(write.cell(2, a, b), sums[k][n]) for k, b in enumerate(others) for n, a in enumerate(rows)]
    # All are read before any is written, so that a repeated row is added only once.
    for place, value in [(at, builder.fadd(builder.load(at), write.total(builder.load(slot)))) for at, slot in places]:
        builder.store(value, place)


def _write_combination(height: int, write: _Writer, row: Any, first: Any, stop: Any, add: Any) -> None:
    builder, sums = write.builder, write.sums(height)
    rows, columns = write.clamped(row, 1, height, write.shapes[0][0]), write.clamped(first, LANES, ACROSS, stop)
    places = [(write.vector(2, a, b), sums[k][n]) for k, a in enumerate(rows) for n, b in enumerate(columns)]
    with builder.if_then(builder.icmp_signed("!=", add, write.number(0))):
        for place, slot in places:
            builder.store(builder.load(place, align=8), slot)
    with cgutils.for_range(builder, write.shapes[0][1]) as loop:
        vectors = [write.load(1, loop.index, column) for column in columns]
        for own, each in zip(sums, rows, strict=True):
            write.add_products(own, write.repeated(builder.load(write.cell(0, each, loop.index))), vectors)
    for place, slot in places:
        builder.store(builder.load(slot), place, align=8)


def _tile(instructions: Callable[..., None], height: int) -> Any:
    def typed(_typing: Any, a: Any, b: Any, out: Any, one: Any, two: Any, three: Any, four: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
            instructions(height, _Writer(context, builder, given[:3]), *given[3:])
            return context.get_dummy_value()

        return types.void(*[_STRIDED] * 3, *[types.intp] * 4), generate

    return intrinsic(typed)


_dots_1, _dots_3, _dots_6 = (_tile(_write_dots, height) for height in (1, 3, 6))
_combine_1, _combine_3, _combine_6 = (_tile(_write_combination, height) for height in (1, 3, 6))


def _once(function: Callable[..., None]) -> Any:
    """Compiled for matrices of any layout, when it is first needed, and not again for each layout."""
    compiled, signature = numba.njit(**OPTIONS, **INTERNAL)(function), types.void(*[_STRIDED] * 3, types.intp)

    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        compiled.compile(signature)
        done = compiled.overloads[signature.args]
        context.add_linking_libs([done.library])
        return context.call_internal(builder, done.fndesc, done.signature, given)

    return intrinsic(lambda _typing, a, b, out, mode: (signature, generate))


SET, ADD, LOWER = 0, 1, 2
"""Whether a product replaces `out`, is added to it, or is added to at least its lower triangle."""


@_once
def dots(a: Array, b: Array, out: Array, mode: int) -> None:
    """a @ b.T. The rows of a and b are contiguous, and b has the fewer."""
    length = a.shape[1]
    for row in range(len(a) if mode == SET or length < LANES else 0):
        for other in range(len(b)):
            total = 0.0 if mode == SET else out[row, other]
            for i in range(length if length < LANES else 0):
                total += a[row, i] * b[other, i]
            out[row, other] = total
    for first in range(0, length if length >= LANES else 0, LENGTH):
        stop = min(length, first + LENGTH)
        for row in range(0, len(a), ACROSS):
            count = min(len(b), row + ACROSS) if mode == LOWER else len(b)
            for other in range(0, count, 6):
                if count - other > 3:
                    _dots_6(a, b, out, row, other, first, stop)
                elif count - other > 1:
                    _dots_3(a, b, out, row, other, first, stop)
                else:
                    _dots_1(a, b, out, row, other, first, stop)


@_once
def combine(a: Array, b: Array, out: Array, mode: int) -> None:
    """a @ b. The rows of b and out are contiguous."""
    length = b.shape[1]
    if length < LANES:
        for row in range(len(a)):
            for i in range(length):
                total = 0.0 if mode == SET else out[row, i]
                for k in range(len(b)):
                    total += a[row, k] * b[k, i]
                out[row, i] = total
        return
    for top in range(0, max(1, len(b)), DEPTH):
        left, right, add = a[:, top : top + DEPTH], b[top : top + DEPTH], mode + top
        for row in range(0, len(a), 6):
            first = 0
            while first < (min(length, row + 6) if mode == LOWER else length):
                stop = min(length, first + ACROSS * LANES)
                stop -= LANES if 0 < length - stop < LANES else 0  # The last tile needs a whole vector of its own.
                if len(a) - row > 3:
                    _combine_6(left, right, out, row, first, stop, add)
                elif len(a) - row > 1:
                    _combine_3(left, right, out, row, first, stop, add)
                else:
                    _combine_1(left, right, out, row, first, stop, add)
                first = stop


@loops
def scratch(rows: int, columns: int) -> Array:
    """Room for a matrix of at least that many columns, with each row at the start of a cache line."""
    width = -(-columns // 8) * 8
    room = np.empty(rows * width + 8)
    first = -(np.int64(room.ctypes.data) // 8) % 8
    return room[first : first + rows * width].reshape(rows, width)
