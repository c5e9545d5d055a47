"""Explicit vectors for Numba, which does not vectorise block arithmetic on its own.

LLVM maps a vector of any length onto whatever registers the CPU has. Arrays are flat and
contiguous, and no index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

_INDEX = ir.IntType(32)
_FUSE = ("contract",)
# AVX-512 has 32 registers of 16 lanes. Other processors hold at most 8 such vectors.
HAS_WIDE_REGISTERS = "+avx512f" in (numba.config.CPU_FEATURES or get_host_cpu_features())


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any, lanes: int) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(f"vector({element}, {lanes})")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


register_model(_Vector)(_VectorModel)


def _operation(define: Callable[..., Any]) -> Callable[..., Any]:
    """`define` gets the argument types, and returns a signature and a code generator."""
    compiled: Callable[..., Any] = intrinsic(prefer_literal=True)(define)
    return compiled


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(lanes))(lanes))


def _splat(builder: Any, scalar: Any, lanes: int) -> Any:
    one = builder.insert_element(ir.VectorType(scalar.type, 1)(ir.Undefined), scalar, _INDEX(0))
    return _shuffle(builder, one, one, [0] * lanes)


def _widen(context: Any, builder: Any, value: Any, kind: Any, like: _Vector) -> Any:
    if isinstance(kind, _Vector):
        return value
    return _splat(builder, context.cast(builder, value, kind, like.element), like.lanes)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _read(builder: Any, address: Any, vector: Any) -> Any:
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=4, typ=vector)


def _write(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=4)


@_operation
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """array[index : index + lanes], for a constant number of lanes."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    result = _Vector(array.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = _address(context, builder, array, args[0], args[1])
        return _read(builder, address, context.get_value_type(result))

    return result(array, types.intp, lanes), emit


@_operation
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        _write(builder, _address(context, builder, array, args[0], args[1]), args[2])

    return types.void(array, types.intp, vector), emit


@_operation
def interpolated(_: Any, array: Any, start: Any, step: Any, lanes: Any) -> Any:
    """Linear interpolation at start + step·lane, for step > 0. Before 0 it is the first value.

    The last 2·lanes values must equal the one before them, which serves beyond the end too.
    """
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    count = lanes.literal_value
    result, indices = _Vector(array.dtype, count), ir.VectorType(_INDEX, count)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector, source = (
            context.get_value_type(result),
            context.make_array(array)(context, builder, args[0]),
        )
        end = builder.sitofp(
            builder.sub(source.nitems, source.nitems.type(2 * count + 1)), vector.element
        )
        at, apart, end = (_splat(builder, value, count) for value in (args[1], args[2], end))
        at = builder.fadd(
            at, builder.fmul(apart, vector(list(range(count))), flags=_FUSE), flags=_FUSE
        )
        at = builder.select(builder.fcmp_ordered(">", at, vector(None)), at, vector(None))
        at = builder.select(builder.fcmp_ordered("<", at, end), at, end)
        below = builder.fptosi(at, indices)
        first = builder.extract_element(below, _INDEX(0))

        def gathered(shift: int) -> Any:
            values = vector(ir.Undefined)
            for lane in map(_INDEX, range(count)):
                index = builder.add(builder.extract_element(below, lane), _INDEX(shift))
                values = builder.insert_element(
                    values, builder.load(builder.gep(source.data, [index])), lane
                )
            return values

        def permuted(shift: int) -> Any:
            """From two registers, which is several times as quick as a gather."""
            starts = (builder.add(first, _INDEX(shift + k)) for k in (0, count))
            low, high = (_read(builder, builder.gep(source.data, [k]), vector) for k in starts)
            kind = ir.FunctionType(vector, [vector, indices, vector])
            permute = cgutils.get_or_insert_function(
                builder.module, kind, "llvm.x86.avx512.vpermi2var.ps.512"
            )
            return builder.call(
                permute, [low, builder.sub(below, _splat(builder, first, count)), high]
            )

        def lerp(read: Callable[[int], Any]) -> Any:
            low, share = read(0), builder.fsub(at, builder.sitofp(below, vector))
            rise = builder.fmul(builder.fsub(read(1), low), share, flags=_FUSE)
            return builder.fadd(low, rise, flags=_FUSE)

        if not (HAS_WIDE_REGISTERS and count == 16 and array.dtype == types.float32):
            return lerp(gathered)
        found = cgutils.alloca_once(builder, vector)
        with builder.if_else(
            builder.fcmp_ordered("<=", args[2], args[2].type(2)), True
        ) as branches:
            for branch, read in zip(branches, (permuted, gathered), strict=True):
                with branch:
                    builder.store(lerp(read), found)
        return builder.load(found)

    return result(array, array.dtype, array.dtype, lanes), emit


def _define_arithmetic(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    @_operation
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            other = _widen(context, builder, args[1], right, left)
            return getattr(builder, instruction)(args[0], other, flags=_FUSE)

        return left(left, right), emit

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures.
        return (lambda left, right: apply(left, right)) if isinstance(left, _Vector) else None

    overload(symbol)(choose)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")


@_operation
def multiply_block(
    _: Any, rows: Any, vectors: Any, left: Any, right: Any, terms: Any, out: Any
) -> Any:
    """A block of a matrix product, of a constant number of `rows` and 16-lane `vectors`.

    `left`, `right` and `out` are each (array, start, stride). With i a row and j a vector::

        out[start + j·stride + 16i] = Σₖ left[start + i·stride + k] · right[start + j·stride + 16k]

    All of the block's sums stay in registers, so the processor must have enough of them.
    """
    if not isinstance(rows, types.IntegerLiteral) or not isinstance(vectors, types.IntegerLiteral):
        return None
    vector, counts = ir.VectorType(ir.FloatType(), 16), (rows.literal_value, vectors.literal_value)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        def lines(kind: Any, matrix: Any, count: int) -> list[Any]:
            array, start, stride = cgutils.unpack_tuple(builder, matrix)
            first = _address(context, builder, kind[0], array, start)
            return [builder.gep(first, [builder.mul(stride, stride.type(n))]) for n in range(count)]

        a, b = lines(left, args[2], counts[0]), lines(right, args[3], counts[1])
        sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in b] for _ in a]
        with cgutils.for_range(builder, args[4]) as loop:
            at = builder.mul(loop.index, loop.index.type(16))
            factors = [_read(builder, builder.gep(line, [at]), vector) for line in b]
            for line, row in zip(a, sums, strict=True):
                scalar = _splat(builder, builder.load(builder.gep(line, [loop.index])), 16)
                for factor, total in zip(factors, row, strict=True):
                    term = builder.fmul(scalar, factor, flags=_FUSE)
                    builder.store(builder.fadd(builder.load(total), term, flags=_FUSE), total)
        for j, line in enumerate(lines(out, args[5], counts[1])):
            for i, row in enumerate(sums):
                _write(builder, builder.gep(line, [_INDEX(16 * i)]), builder.load(row[j]))

    return types.void(rows, vectors, left, right, types.intp, out), emit


@_operation
def exceeds(_: Any, vector: Any, limit: Any) -> Any:
    """1.0 in the lanes above `limit`, and 0.0 in the others."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        above = builder.fcmp_ordered(">", args[0], _widen(context, builder, args[1], limit, vector))
        return builder.select(above, args[0].type([1.0] * vector.lanes), args[0].type(None))

    return vector(vector, limit), emit


@_operation
def total(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        value, lanes = args[0], vector.lanes
        while lanes := lanes // 2:
            halves = [_shuffle(builder, value, value, [*range(n, n + lanes)]) for n in (0, lanes)]
            value = builder.fadd(*halves)
        return builder.extract_element(value, _INDEX(0))

    return vector.element(vector), emit


@_operation
def tagged(_: Any, distances: Any, keep: Any, tags: Any) -> Any:
    """The bits of non-negative floats, which sort as integers do, masked and ORed with `tags`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], args[2].type)
        masked = builder.and_(bits, _widen(context, builder, args[1], keep, tags))
        return builder.or_(masked, args[2])

    return tags(distances, keep, tags), emit


@_operation
def lanes_below(_: Any, keys: Any, limit: Any) -> Any:
    """An integer whose bit i says that keys[i] < limit."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        below = builder.icmp_signed("<", args[0], _widen(context, builder, args[1], limit, keys))
        return builder.zext(builder.bitcast(below, ir.IntType(keys.lanes)), ir.IntType(64))

    return types.int64(keys, limit), emit


@_operation
def lowest_bit(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.int64), emit


@_operation
def insert_sorted(_: Any, ascending: Any, key: Any) -> Any:
    """`ascending` with `key` in its place and the last one dropped, without a branch."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        old, new = args[0], _widen(context, builder, args[1], key, ascending)
        shifted = _shuffle(builder, old, new, [ascending.lanes, *range(ascending.lanes - 1)])
        larger = builder.select(builder.icmp_signed(">", shifted, new), shifted, new)
        return builder.select(builder.icmp_signed("<", larger, old), larger, old)

    return ascending(ascending, key), emit


def _sandwich(builder: Any, source: Any, stride: Any, matrix: Any) -> list[Any]:
    """The rows of L·P·R for the 8×8 block P at `source`; `matrix` points to L, then R."""
    row = ir.VectorType(ir.FloatType(), 8)

    def combine(scalars: Any, rows: list[Any]) -> Any:
        result = None
        for j, vector in enumerate(rows):
            weight = _splat(builder, builder.load(builder.gep(scalars, [_INDEX(j)])), 8)
            term = builder.fmul(weight, vector, flags=_FUSE)
            result = term if result is None else builder.fadd(result, term, flags=_FUSE)
        return result

    right = [_read(builder, builder.gep(matrix, [_INDEX(64 + 8 * j)]), row) for j in range(8)]
    starts = [builder.gep(source, [builder.mul(stride, stride.type(i))]) for i in range(8)]
    half = [combine(start, right) for start in starts]
    return [combine(builder.gep(matrix, [_INDEX(8 * i)]), half) for i in range(8)]


@_operation
def transform(_: Any, image: Any, at: Any, width: Any, matrices: Any, out: Any, to: Any) -> Any:
    """out[to : to + 64] = L·P·R, for the block P at `at` of an image this wide."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        source = _address(context, builder, image, args[0], args[1])
        factors = _address(context, builder, matrices, args[3], _INDEX(0))
        target = _address(context, builder, out, args[4], args[5])
        for i, row in enumerate(_sandwich(builder, source, args[2], factors)):
            _write(builder, builder.gep(target, [_INDEX(8 * i)]), row)

    return types.void(image, types.intp, types.intp, matrices, out, types.intp), emit


@_operation
def deposit(
    _: Any, blocks: Any, at: Any, matrices: Any, gain: Any, image: Any, to: Any, width: Any
) -> Any:
    """Add gain·L·P·R, for P = blocks[at : at + 64], to the block at `to` of an image this wide."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        source = _address(context, builder, blocks, args[0], args[1])
        factors = _address(context, builder, matrices, args[2], _INDEX(0))
        target = _address(context, builder, image, args[4], args[5])
        for row in _sandwich(builder, source, _INDEX(8), factors):
            term = builder.fmul(row, _splat(builder, args[3], 8), flags=_FUSE)
            _write(
                builder, target, builder.fadd(_read(builder, target, row.type), term, flags=_FUSE)
            )
            target = builder.gep(target, [args[6]])

    index = types.intp
    return types.void(blocks, index, matrices, types.float32, image, index, index), emit
