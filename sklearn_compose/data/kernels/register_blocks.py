"""The innermost loops of two matrix products with few classes, as LLVM vector instructions.

With ten classes, BLAS spends more time on rearranging its operands than on multiplying them, and
numba cannot be made to keep a block of sums in vector registers. Each function here is written
twice: in NumPy, which says what it means, and as the instructions that a kernel runs for it.
All arrays are C-contiguous, and the matrices have one dtype.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

from sklearn_compose._typing import Array, Indices
from sklearn_compose.data.kernels.compiler import emitted_by

#: A block of sums is `CLASSES` by `PAIR` vectors, which with its operands fills 16 registers.
CLASSES = 5
PAIR = 2
#: Bytes in a vector. LLVM splits one that is too long for the processor.
VECTOR_BYTES = 32

_BLOCK = list(product(range(CLASSES), range(PAIR)))


class _Emitter:
    """Writes vector instructions for a function whose first argument gives the dtype."""

    def __init__(self, context: Any, builder: Any, kinds: Any) -> None:
        from llvmlite import ir
        from numba.core import cgutils

        self.context = context
        self.builder = builder
        self.ir = ir
        self.utils = cgutils
        self.lanes = 8 * VECTOR_BYTES // kinds[0].dtype.bitwidth
        self.vector = ir.VectorType(context.get_value_type(kinds[0].dtype), self.lanes)
        self.sums = {at: cgutils.alloca_once_value(builder, self.vector(None)) for at in _BLOCK}

    def plus(self, index: Any, step: int) -> Any:
        return self.builder.add(index, index.type(step))

    def width(self, matrix: Any) -> Any:
        return self.builder.extract_value(matrix.shape, 1)

    def entry(self, matrix: Any, row: Any, column: Any) -> Any:
        """Return the address of ``matrix[row, column]``."""
        offset = self.builder.add(self.builder.mul(row, self.width(matrix)), column)
        return self.builder.gep(matrix.data, [offset])

    def load(self, address: Any) -> Any:
        return self.builder.load(self.builder.bitcast(address, self.vector.as_pointer()), align=1)

    def store(self, vector: Any, address: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(address, self.vector.as_pointer()), align=1)

    def shuffle(self, vector: Any, lanes: list[int]) -> Any:
        mask = self.ir.VectorType(self.ir.IntType(32), len(lanes))(lanes)
        return self.builder.shuffle_vector(vector, vector, mask)

    def broadcast(self, address: Any) -> Any:
        value = self.builder.load(address)
        first = self.ir.IntType(32)(0)
        vector = self.builder.insert_element(self.vector(None), value, first)
        return self.shuffle(vector, [0] * self.lanes)

    def sum_of_lanes(self, vector: Any) -> Any:
        while half := vector.type.count // 2:
            halves = (self.shuffle(vector, list(range(k, k + half))) for k in (0, half))
            vector = self.builder.fadd(*halves)
        return self.builder.extract_element(vector, self.ir.IntType(32)(0))

    def add_products(self, left: Iterable[Any], right: list[Any]) -> None:
        """Add ``left[k] * right[p]`` to each of the sums.

        ``left`` should load each vector when it is needed: there are no registers for them all.
        """
        builder = self.builder
        fused = ("contract",)
        for k, vector in enumerate(left):
            for p, other in enumerate(right):
                term = builder.fmul(vector, other, flags=fused)
                total = self.sums[k, p]
                builder.store(builder.fadd(builder.load(total), term, flags=fused), total)
            # This is no instruction. It keeps LLVM from moving all of the loads to the front.
            builder.fence("acquire", "singlethread")

    def prefetch(self, address: Any) -> None:
        """Ask for an address, given as an integer, to be brought to the second-level cache."""
        ir = self.ir
        flag = self.ir.IntType(32)
        pointer = self.builder.inttoptr(address, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, flag, flag, flag])
        function = self.utils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        self.builder.call(function, [pointer, flag(0), flag(2), flag(1)])

    @contextmanager
    def loop(self, stop: Any, step: int) -> Iterator[Any]:
        with self.utils.for_range_slice(self.builder, stop.type(0), stop, stop.type(step)) as turn:
            yield turn[0]


def _emit_prefetch(context: Any, builder: Any, kinds: Any, arguments: list[Any]) -> None:
    emit = _Emitter(context, builder, kinds)
    array, position = arguments
    emit.prefetch(builder.ptrtoint(builder.gep(array.data, [position]), position.type))


@emitted_by(_emit_prefetch)
def prefetch(array: Array, position: Any) -> None:
    """Start to bring ``array.flat[position]`` to the cache. This changes no result."""


def _emit_inner_products(context: Any, builder: Any, kinds: Any, arguments: list[Any]) -> None:
    coef, tile, out, k, r, ahead, ahead_step = arguments
    emit = _Emitter(context, builder, kinds)
    with emit.loop(emit.width(tile), emit.lanes) as j:
        emit.prefetch(builder.add(ahead, builder.mul(j, ahead_step)))
        emit.add_products(
            (emit.load(emit.entry(coef, emit.plus(k, c), j)) for c in range(CLASSES)),
            [emit.load(emit.entry(tile, emit.plus(r, p), j)) for p in range(PAIR)],
        )
    for (c, p), total in emit.sums.items():
        address = emit.entry(out, emit.plus(k, c), emit.plus(r, p))
        builder.store(emit.sum_of_lanes(builder.load(total)), address)


@emitted_by(_emit_inner_products)
def inner_products(
    coef: Array, tile: Array, out: Array, k: int, r: int, ahead: int, ahead_step: int
) -> None:
    """Write a block of ``coef @ tile.T``. The rows must be a whole number of vectors long.

    Meanwhile, memory is prefetched from the address ``ahead``, at ``ahead_step`` bytes a column.
    """
    out[k : k + CLASSES, r : r + PAIR] = coef[k : k + CLASSES] @ tile[r : r + PAIR].T


def _emit_add_combinations(context: Any, builder: Any, kinds: Any, arguments: list[Any]) -> None:
    slopes, tile, out, rows, count, k, j = arguments
    emit = _Emitter(context, builder, kinds)
    columns = [emit.plus(j, p * emit.lanes) for p in range(PAIR)]
    with emit.loop(count, 1) as position:
        r = builder.load(builder.gep(rows.data, [position]))
        emit.add_products(
            (emit.broadcast(emit.entry(slopes, emit.plus(k, c), r)) for c in range(CLASSES)),
            [emit.load(emit.entry(tile, r, column)) for column in columns],
        )
    for (c, p), total in emit.sums.items():
        address = emit.entry(out, emit.plus(k, c), columns[p])
        emit.store(builder.fadd(emit.load(address), builder.load(total)), address)


@emitted_by(_emit_add_combinations)
def add_combinations(
    slopes: Array, tile: Array, out: Array, rows: Indices, count: int, k: int, j: int
) -> None:
    """Add a block of ``slopes @ tile`` to ``out``, summing over only ``rows[:count]``."""
    classes = slice(k, k + CLASSES)
    columns = slice(j, j + PAIR * VECTOR_BYTES // tile.itemsize)
    out[classes, columns] += slopes[classes, rows[:count]] @ tile[rows[:count], columns]
